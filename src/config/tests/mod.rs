use super::*;

#[test]
fn every_model_loads() {
    for model in crate::south::Model::builtin_names() {
        let text = format!(
            "[gateway]\nname='p'\n[[line]]\nname='l'\nport='tty'\n[[device]]\nname='d'\nline='l'\nmodel='{model}'\naddress=1\n[mqtt]\nurl='mqtt://h'\n[opcua]\n[web]"
        );
        assert_eq!(
            parse(&text, Path::new("gateway.toml"))
                .unwrap()
                .devices
                .len(),
            1
        );
    }
}
