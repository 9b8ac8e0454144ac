//! What every request passes first: who is asking, and whether another site put them up to it.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};

use super::connections::Peer;
use super::{App, Failure, Shared, page};
use crate::config::Role;
use crate::north::users::Refusal;
use crate::tag::{Caller, Side};

pub(super) const MAX_BODY_BYTES: usize = 16 * 1024;
const TIME_FOR_BODY: Duration = Duration::from_secs(10);
const NO_USERS: &str = "the gateway listens beyond this machine and has no users: \
    add a [[user]] to its configuration, with a hash from `jumo-gateway hash-password`";

const SAFETY_HEADERS: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'",
    ),
    ("x-frame-options", "DENY"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
    ("x-robots-tag", "noindex"),
];

/// Somebody who may read.
#[derive(Clone)]
pub(super) struct Visitor {
    pub caller: Caller,
    pub role: Role,
    pub has_session: bool,
    /// False where no login is needed.
    pub is_known: bool,
}

impl Visitor {
    /// Why the visitor may change nothing, if that is so.
    pub fn denial(&self) -> Option<String> {
        match (self.role, self.is_known) {
            (Role::Operator, _) => None,
            (Role::Viewer, true) => {
                Some(format!("{} is a viewer, not an operator", self.caller.user))
            }
            (Role::Viewer, false) => {
                Some("changes over HTTP need a [[user]] with role = \"operator\"".into())
            }
        }
    }
}

pub(super) async fn guard(State(app): Shared, request: Request, next: Next) -> Response {
    let mut response = match admit(&app, request).await {
        Ok(request) => with_json_error(next.run(request).await),
        Err(refusal) => *refusal,
    };
    for (name, value) in SAFETY_HEADERS {
        let entry = response.headers_mut().entry(name);
        entry.or_insert(HeaderValue::from_static(value));
    }
    response
}

/// The router's own refusals come as plain text, or with no body.
fn with_json_error(response: Response) -> Response {
    let (status, kind) = (response.status(), text(response.headers(), "content-type"));
    if !status.is_client_error() || kind.is_some_and(|kind| !kind.starts_with("text/plain")) {
        return response;
    }
    let failure = Failure::new(status, status.canonical_reason().unwrap_or_default());
    let mut json = failure.into_response();
    if let Some(methods) = response.headers().get(header::ALLOW) {
        json.headers_mut().insert(header::ALLOW, methods.clone());
    }
    json
}

async fn admit(app: &App, request: Request) -> Result<Request, Box<Response>> {
    let refuse = |status, message: &str| Box::new(Failure::new(status, message).into_response());
    let (mut head, body) = request.into_parts();
    let is_page = head.uri.path() == "/";
    if head.uri.path() == "/healthz" {
        return Ok(Request::from_parts(head, Body::empty()));
    }
    // A link from elsewhere may lead to the page, and nowhere else.
    if is_from_another_site(&head.headers) && !(is_page && head.method == Method::GET) {
        return Err(refuse(
            StatusCode::FORBIDDEN,
            "the request comes from another site",
        ));
    }
    let body = match tokio::time::timeout(TIME_FOR_BODY, to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(Ok(body)) => body,
        Ok(Err(_)) => {
            let message = format!("the body is cut short or above {MAX_BODY_BYTES} bytes");
            return Err(refuse(StatusCode::PAYLOAD_TOO_LARGE, &message));
        }
        Err(_) => {
            return Err(refuse(
                StatusCode::REQUEST_TIMEOUT,
                "the body came too slowly",
            ));
        }
    };
    let is_login_form = is_page && head.method == Method::POST;
    if !is_login_form {
        let visitor = match head.extensions.get() {
            Some(Peer::Network(from)) => identify(app, &head.headers, *from).await,
            Some(Peer::Terminal(name)) => Ok(Visitor {
                caller: Caller {
                    user: name.to_string(),
                    side: Side::Terminal,
                },
                role: Role::Operator,
                has_session: false,
                is_known: true,
            }),
            None => Err(Failure::new(
                StatusCode::FORBIDDEN,
                "the caller is not known",
            )),
        };
        let visitor = visitor.map_err(|failure| turn_away(app, failure, is_page, &head.headers))?;
        head.extensions.insert(visitor);
    }
    Ok(Request::from_parts(head, body.into()))
}

fn turn_away(app: &App, failure: Failure, is_page: bool, headers: &HeaderMap) -> Box<Response> {
    if failure.status != StatusCode::UNAUTHORIZED {
        return Box::new(failure.into_response());
    }
    if is_page {
        let notice = if app.context.users.is_empty() {
            NO_USERS
        } else {
            ""
        };
        return Box::new(page::login_form(app, failure.status, notice));
    }
    let mut response = failure.into_response();
    // The challenge would make a browser put its own login box over the page.
    let is_from_page =
        headers.contains_key("x-requested-with") || headers.contains_key(header::REFERER);
    if !is_from_page {
        let challenge = HeaderValue::from_static(r#"Basic realm="jumo-gateway", charset="UTF-8""#);
        response
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, challenge);
    }
    Box::new(response)
}

async fn identify(app: &App, headers: &HeaderMap, from: IpAddr) -> Result<Visitor, Failure> {
    let users = &app.context.users;
    let visitor = |user: &str, role, has_session, is_known| Visitor {
        caller: Caller {
            user: user.to_owned(),
            side: Side::Web,
        },
        role,
        has_session,
        is_known,
    };
    if app.door.open || (app.door.loopback && users.is_empty()) {
        if !host_is_beyond_dns(headers) {
            let message = "without a login, the gateway answers only to localhost or an IP address";
            return Err(Failure::new(StatusCode::FORBIDDEN, message));
        }
        let role = if app.door.open {
            Role::Operator
        } else {
            Role::Viewer
        };
        return Ok(visitor("anonymous", role, false, false));
    }
    let unauthorized = |message| Failure::new(StatusCode::UNAUTHORIZED, message);
    if users.is_empty() {
        return Err(unauthorized(NO_USERS));
    }
    let (login, has_session) = match app.sessions.find(headers, Instant::now()) {
        Some(login) => (login, true),
        None => {
            let (name, password) = basic(headers).ok_or_else(|| unauthorized("log in first"))?;
            (users.check(&name, &password, Some(from)).await?, false)
        }
    };
    let role = users.role_of(&login);
    let role = role.ok_or_else(|| unauthorized("the user has changed: log in again"))?;
    Ok(visitor(&login.name, role, has_session, true))
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Wrong => Self::new(StatusCode::UNAUTHORIZED, "wrong user or password"),
            Refusal::Busy => Self::new(
                StatusCode::TOO_MANY_REQUESTS,
                "too many logins are waiting: try again in a moment",
            ),
        }
    }
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    Some(headers.get(name)?.to_str().unwrap_or_default())
}

fn basic(headers: &HeaderMap) -> Option<(String, String)> {
    let (scheme, encoded) = text(headers, "authorization")?.split_once(' ')?;
    let decoded = BASE64_STANDARD.decode(encoded.trim()).ok()?;
    // Python's requests, among others, sends Latin-1.
    let decoded = String::from_utf8(decoded)
        .unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect());
    let (name, password) = decoded.split_once(':')?;
    let is_basic = scheme.eq_ignore_ascii_case("basic");
    is_basic.then(|| (name.to_owned(), password.to_owned()))
}

/// Browsers say so in headers that a page can't set. Programs send neither.
fn is_from_another_site(headers: &HeaderMap) -> bool {
    if let Some(site) = text(headers, "sec-fetch-site") {
        return !matches!(site, "same-origin" | "none");
    }
    text(headers, "origin").is_some_and(|origin| {
        let origin = origin.split_once("://").map(|(_, authority)| authority);
        origin.is_none() || origin != text(headers, "host")
    })
}

/// Another site can point its own name at this machine, and would then count as the same origin.
/// Behind a login that gains it nothing, since the browser keeps logins by name.
fn host_is_beyond_dns(headers: &HeaderMap) -> bool {
    let Some(host) = text(headers, "host") else {
        return true;
    };
    host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
    })
}
