//! Writes, from the page, a program or the terminal.

use axum::body::Bytes;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::Serialize;
use serde_json::{Map, Value as JsonValue, json};

use super::{Failure, Reply};
use crate::north::web::Shared;
use crate::north::web::guard::Visitor;
use crate::tag::{Input, Outcome, Verdict, WriteRequest};

pub(super) async fn write(
    State(app): Shared,
    Extension(visitor): Extension<Visitor>,
    Path(tag): Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Reply {
    let writer = &app.context.writer;
    let (request, id) = request(tag, &visitor, &headers, &body)?;
    let outcome = match (denied(&visitor), &id) {
        (Some(denied), _) => writer.refuse(request, denied).await,
        (None, Some(id)) => app.repeats.once(id, request, |new| writer.write(new)).await,
        (None, None) => writer.write(request).await,
    };
    let tag = None;
    Ok((
        status_of(outcome.verdict),
        Json(Answer { id, tag, outcome }),
    )
        .into_response())
}

#[derive(Serialize)]
struct Answer {
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tag: Option<String>,
    #[serde(flatten)]
    outcome: Outcome,
}

pub(super) async fn broadcast(
    State(app): Shared,
    Extension(visitor): Extension<Visitor>,
    Path(tag): Path<String>,
    headers: HeaderMap,
    body: Bytes,
) -> Reply {
    let writer = &app.context.writer;
    let (request, id) = request(tag.clone(), &visitor, &headers, &body)?;
    if id.is_some() {
        return Err(Failure::bad_request("a broadcast takes no `id`"));
    }
    let outcomes = match denied(&visitor) {
        Some(denied) => vec![(tag, writer.refuse(request, denied).await)],
        None => writer.broadcast(request).await,
    };
    let failed = outcomes.iter().find(|(_, outcome)| !outcome.is_ok());
    let status = failed.map_or(StatusCode::OK, |(_, outcome)| status_of(outcome.verdict));
    let results = outcomes.into_iter().map(|(tag, outcome)| Answer {
        id: None,
        tag: Some(tag),
        outcome,
    });
    let results: Vec<_> = results.collect();
    Ok((status, Json(json!({ "results": results }))).into_response())
}

fn denied(visitor: &Visitor) -> Option<Outcome> {
    Some(Outcome::failed(Verdict::Denied, visitor.denial()?))
}

/// With its `id`, if it has one.
fn request(
    tag: String,
    visitor: &Visitor,
    headers: &HeaderMap,
    body: &[u8],
) -> Result<(WriteRequest, Option<String>), Failure> {
    // No browser sends this type to another site without asking first, however old it is.
    let kind = headers
        .get(header::CONTENT_TYPE)
        .and_then(|kind| kind.to_str().ok());
    let kind = kind
        .and_then(|kind| kind.split(';').next())
        .unwrap_or_default();
    if !kind.trim().eq_ignore_ascii_case("application/json") {
        let message = "a write needs the header Content-Type: application/json";
        return Err(Failure::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
    }
    // A body that makes no sense still takes the write path, which refuses and records it.
    let (input, id) = match serde_json::from_slice(body) {
        Err(error) => (
            Input::Unusable(format!("a body that is not JSON ({error})")),
            None,
        ),
        Ok(JsonValue::Object(fields)) => from_object(fields),
        Ok(bare) => (Input::from_json(&bare), None),
    };
    let request = WriteRequest {
        tag,
        input,
        caller: visitor.caller.clone(),
        patience: None,
    };
    Ok((request, id))
}

fn from_object(mut fields: Map<String, JsonValue>) -> (Input, Option<String>) {
    let id = fields
        .get("id")
        .and_then(JsonValue::as_str)
        .map(String::from);
    if id.is_some() {
        fields.remove("id");
    }
    let input = match (fields.len(), fields.get("value"), fields.get("typed")) {
        (1, Some(value), _) => Input::from_json(value),
        (1, _, Some(JsonValue::String(typed))) => Input::Typed(typed.clone()),
        _ => Input::Unusable(
            "an object with other than `value` or `typed`, and a text as `id`".into(),
        ),
    };
    (input, id)
}

fn status_of(verdict: Verdict) -> StatusCode {
    match verdict {
        Verdict::Ok => StatusCode::OK,
        Verdict::UnknownTag => StatusCode::NOT_FOUND,
        Verdict::NotWritable | Verdict::Denied => StatusCode::FORBIDDEN,
        Verdict::BadValue | Verdict::OutOfRange => StatusCode::UNPROCESSABLE_ENTITY,
        Verdict::Refused | Verdict::Mismatch => StatusCode::CONFLICT,
        Verdict::WearLimit => StatusCode::TOO_MANY_REQUESTS,
        Verdict::Busy | Verdict::Offline | Verdict::Expired => StatusCode::SERVICE_UNAVAILABLE,
        Verdict::Unconfirmed => StatusCode::GATEWAY_TIMEOUT,
    }
}
