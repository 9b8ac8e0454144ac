//! The routes below `/api/v1`.

mod history;
mod tags;
mod writes;

use std::sync::Arc;

use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use serde::Deserialize;
use serde_json::json;

use super::guard::Visitor;
use super::status::Status;
use super::{App, Shared};
use crate::config::Role;
use crate::north::opcua::trust;
use crate::tag::Tag;

const MAX_AUDIT_RECORDS: usize = 10_000;

pub(super) fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/status", get(status))
        .route("/session", get(session).delete(log_out))
        .route("/tags", get(tags::list))
        .route("/tags/{*tag}", get(tags::one).post(writes::write))
        .route("/meta/{*device}", get(tags::meta))
        .route("/broadcast/{*tag}", post(writes::broadcast))
        .route("/history/{*tag}", get(history::samples))
        .route("/trend/{*tag}", get(history::trend))
        .route("/lines/{line}/frames", get(frames))
        .route("/audit", get(audit))
        .route("/opcua/clients", get(clients))
        .route("/opcua/clients/{id}/{decision}", post(decide))
}

#[derive(Debug)]
pub(super) struct Failure {
    pub status: StatusCode,
    pub message: String,
}

impl Failure {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { status, message }
    }

    fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    fn not_found(what: &str, name: &str) -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            format!("there is no {what} {name:?}"),
        )
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status, Json(json!({ "error": self.message }))).into_response()
    }
}

impl From<QueryRejection> for Failure {
    fn from(rejection: QueryRejection) -> Self {
        Self::bad_request(rejection.body_text())
    }
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}"))
    }
}

type Reply = Result<Response, Failure>;
/// Taken as a result, so that a mistake in the query is answered in JSON too.
type Params<T> = Result<Query<T>, QueryRejection>;

fn reply(body: impl serde::Serialize) -> Reply {
    Ok(Json(body).into_response())
}

fn at_most(name: &str, asked: Option<usize>, usual: usize, max: usize) -> Result<usize, Failure> {
    match asked.unwrap_or(usual) {
        count if (1..=max).contains(&count) => Ok(count),
        _ => Err(Failure::bad_request(format!(
            "`{name}` must be from 1 to {max}"
        ))),
    }
}

/// A tag that has samples.
fn readable_tag(app: &App, name: &str) -> Result<Tag, Failure> {
    match app.context.store.plant().tag(name) {
        None => Err(Failure::not_found("tag", name)),
        Some(tag) if tag.spec().is_action() => Err(Failure::bad_request(format!(
            "{name} is an action: it has no value"
        ))),
        Some(tag) => Ok(tag),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listed {
    line: Option<String>,
    limit: Option<usize>,
}

async fn status(State(app): Shared, params: Params<Listed>) -> Reply {
    let (Listed { line, limit }, context) = (params?.0, app.context.clone());
    let gather = move || {
        let mut status = Status::of(&context);
        status.list_only(line.as_deref(), limit.unwrap_or(usize::MAX));
        reply(status)
    };
    app.memory.run(gather).await?
}

async fn session(Extension(visitor): Extension<Visitor>) -> Reply {
    reply(json!({
        "user": visitor.is_known.then_some(&visitor.caller.user),
        "role": if visitor.role == Role::Operator { "operator" } else { "viewer" },
        "cookie": visitor.has_session,
    }))
}

async fn log_out(State(app): Shared, headers: HeaderMap) -> impl IntoResponse {
    let cookie = [(header::SET_COOKIE, app.sessions.end(&headers))];
    (StatusCode::NO_CONTENT, cookie)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct After {
    #[serde(default)]
    after: u64,
}

async fn frames(State(app): Shared, Path(line): Path<String>, params: Params<After>) -> Reply {
    let plant = app.context.store.plant();
    let device = plant.device(&format!("_line/{line}"));
    let device = device.ok_or_else(|| Failure::not_found("line", &line))?;
    let mut frames = device.trace.after(0);
    // After a restart or a reload the numbers start again, below the one that the caller has.
    let after = params?.after;
    if frames.last().is_some_and(|last| last.number >= after) {
        frames.retain(|frame| frame.number > after);
    }
    reply(json!({ "frames": frames }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Limit {
    limit: Option<usize>,
}

async fn audit(State(app): Shared, params: Params<Limit>) -> Reply {
    let limit = at_most("limit", params?.limit, 100, MAX_AUDIT_RECORDS)?;
    let writer = app.context.writer.clone();
    app.disk
        .run(move || reply(json!({ "records": writer.audit(limit) })))
        .await?
}

async fn clients(State(app): Shared) -> Reply {
    let state_dir = app.context.state_dir.clone();
    let clients = app.disk.run(move || trust::list(&state_dir)).await??;
    reply(json!({ "clients": clients }))
}

async fn decide(
    State(app): Shared,
    Extension(visitor): Extension<Visitor>,
    Path((id, decision)): Path<(String, String)>,
) -> Reply {
    let carry_out = match decision.as_str() {
        "trust" => trust::trust,
        "revoke" => trust::revoke,
        other => return Err(Failure::not_found("decision", other)),
    };
    if let Some(denial) = visitor.denial() {
        return Err(Failure::new(StatusCode::FORBIDDEN, denial));
    }
    let state_dir = app.context.state_dir.clone();
    let decide = move || {
        // The whole id, so that a start of one can never come to mean a newcomer.
        if !trust::list(&state_dir)?
            .iter()
            .any(|client| client.id.eq_ignore_ascii_case(&id))
        {
            return Err(Failure::not_found("certificate", &id));
        }
        let client = carry_out(&state_dir, &id)?;
        let user = visitor.caller.user;
        tracing::info!(
            user,
            "{decision} the OPC UA client {} ({:?})",
            client.id,
            client.subject
        );
        reply(client)
    };
    app.disk.run(decide).await?
}
