pub fn run(_global: &super::Global) -> anyhow::Result<()> {
    anyhow::bail!("not built")
}
