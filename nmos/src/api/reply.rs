//! What the responses of every NMOS API have in common.

use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::Response;

use crate::json;
use crate::query::QueryError;
use crate::schema::Invalid;
use crate::store::Refusal;

const METHODS: &str = "GET, HEAD, POST, PUT, DELETE, OPTIONS";
const CORS: [(HeaderName, &str); 4] = [
    (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    (header::ACCESS_CONTROL_ALLOW_METHODS, METHODS),
    (header::ACCESS_CONTROL_ALLOW_HEADERS, "Content-Type, Accept"),
    (
        header::ACCESS_CONTROL_EXPOSE_HEADERS,
        "Link, Location, X-Paging-Limit, X-Paging-Since, X-Paging-Until, X-Ancestry-Generations",
    ),
];

pub type Reply = Result<Response, Failure>;

#[derive(Debug)]
pub struct Failure {
    pub status: StatusCode,
    pub message: String,
    header: Option<(HeaderName, String)>,
}

/// Splits the path for `route`, and adds what a browser needs. A preflight request is answered for any path.
pub async fn answer(request: Request, route: impl AsyncFnOnce(&[&str], Request) -> Reply) -> Response {
    let asked_headers = request.headers().get(header::ACCESS_CONTROL_REQUEST_HEADERS).cloned();
    let mut response = if request.method() == Method::OPTIONS {
        with_header(Response::default(), header::ACCESS_CONTROL_MAX_AGE, "3600")
    } else {
        let uri = request.uri().clone();
        let path: Vec<&str> = uri.path().split('/').filter(|segment| !segment.is_empty()).collect();
        route(&path, request).await.unwrap_or_else(Failure::into_response)
    };
    response.headers_mut().extend(CORS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    asked_headers.map(|asked| response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_HEADERS, asked));
    response
}

pub fn json(status: StatusCode, text: impl Into<String>) -> Response {
    let mut response = Response::new(Body::from(text.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

pub fn ok(text: impl Into<String>) -> Reply {
    Ok(json(StatusCode::OK, text))
}

/// The answer to a POST that has made something, or found it there.
pub fn posted(is_new: bool, location: String, text: String) -> Reply {
    Ok(with_header(json(if is_new { StatusCode::CREATED } else { StatusCode::OK }, text), header::LOCATION, location))
}

pub fn no_content() -> Reply {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::NO_CONTENT;
    Ok(response)
}

/// The paths below this one.
pub fn children<'a>(request: &Request, names: impl IntoIterator<Item = &'a str>) -> Reply {
    allow(request, "GET")?;
    ok(json::array(names.into_iter().map(|name| format!("\"{name}/\""))))
}

/// The request's method, if it is one of `methods`. HEAD counts as GET.
pub fn allow(request: &Request, methods: &'static str) -> Result<&'static str, Failure> {
    let method = if request.method() == Method::HEAD { "GET" } else { request.method().as_str() };
    methods.split(", ").find(|allowed| *allowed == method).ok_or_else(|| {
        Failure::new(StatusCode::METHOD_NOT_ALLOWED, format!("this path takes {methods}")).with(header::ALLOW, methods)
    })
}

pub fn with_header(mut response: Response, name: HeaderName, value: impl ToString) -> Response {
    response.headers_mut().extend(HeaderValue::try_from(value.to_string()).ok().map(|value| (name, value)));
    response
}

impl Failure {
    pub fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string(), header: None }
    }

    pub fn no_such_path() -> Self {
        Self::new(StatusCode::NOT_FOUND, "there is no such path; each level lists the paths below it")
    }

    pub fn with(self, name: HeaderName, value: impl ToString) -> Self {
        Self { header: Some((name, value.to_string())), ..self }
    }

    fn into_response(self) -> Response {
        let body = serde_json::json!({"code": self.status.as_u16(), "error": self.message, "debug": null});
        self.header
            .into_iter()
            .fold(json(self.status, body.to_string()), |all, (name, value)| with_header(all, name, value))
    }
}

impl From<Invalid> for Failure {
    fn from(invalid: Invalid) -> Self {
        Self::new(StatusCode::BAD_REQUEST, invalid)
    }
}

impl From<QueryError> for Failure {
    fn from(error: QueryError) -> Self {
        let is_bad = matches!(error, QueryError::Bad(_));
        Self::new(if is_bad { StatusCode::BAD_REQUEST } else { StatusCode::NOT_IMPLEMENTED }, error)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::Unknown(..) => StatusCode::NOT_FOUND,
            Refusal::OtherApi(..) => StatusCode::CONFLICT,
            // A server's error, so that the Node tries another registry.
            Refusal::Full(_) => StatusCode::INSUFFICIENT_STORAGE,
            _ => StatusCode::BAD_REQUEST,
        };
        Self::new(status, refusal)
    }
}
