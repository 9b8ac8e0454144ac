mod changes;
mod replies;
