//! The web page. Its files are in the binary, hold no data, and load nothing from elsewhere.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

macro_rules! files {
    ($($kind:literal: $($file:literal),+;)+) => {
        &[
            ("/", "text/html; charset=utf-8", include_str!("index.html")),
            $($((concat!("/", $file), concat!($kind, "; charset=utf-8"), include_str!($file)),)+)+
        ]
    };
}

/// Each file's path, media type and text.
const FILES: &[(&str, &str, &str)] = files! {
    "text/css": "page.css", "phone.css";
    "text/javascript": "page.js", "api.js", "dom.js", "place.js", "dialogs.js", "forms.js", "group-fields.js",
        "spans.js", "charts.js", "explain.js", "pause.js", "history.js", "overview.js", "queries.js",
        "query-filter.js", "query-row.js", "clients.js", "groups.js", "blocking.js", "lists.js", "records.js",
        "pools.js", "members.js", "settings.js", "backup.js", "node.js", "credential.js", "session.js", "changes.js",
        "access.js";
};

/// Even if a name did get in as markup, it could run and fetch nothing.
pub(super) const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'";

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.iter().fold(Router::new(), |routes, &(path, kind, text)| {
        routes.route(path, get(async move || ([(CONTENT_TYPE, kind)], text)))
    })
}
