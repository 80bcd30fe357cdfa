//! The HTTP server: the metrics, the page, and the JSON behind the page. Nothing here can write.

mod api;
mod connections;

use std::sync::Arc;

use axum::{
    Router,
    extract::{Path, State},
    http::{
        StatusCode,
        header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
    },
    response::{IntoResponse, Response},
    routing::get,
};
use serde_json::json;
use tokio::net::TcpListener;
use wirestack_core::{Error, Result};

use crate::{board::Board, metrics};
use connections::Door;

const JSON: &str = "application/json";
/// The browser loads nothing from elsewhere, and runs no script that a device's text could hold.
const POLICY: &str = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'";

pub(crate) async fn bind(address: &str) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| {
        Error::Unreachable(error.kind(), format!("cannot listen on {address}: {error}"))
    })
}

pub(crate) async fn serve(listener: TcpListener, board: Arc<Board>) {
    let file = |kind, text: &'static str| get(async move || reply(kind, text));
    let routes = Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("page/index.html")))
        .route("/page.css", file("text/css; charset=utf-8", include_str!("page/page.css")))
        .route("/page.js", file("text/javascript; charset=utf-8", include_str!("page/page.js")))
        .route("/api/devices", get(devices))
        .route("/api/devices/{*name}", get(device))
        .route("/metrics", get(scrape))
        .route("/healthz", get(async || "ok\n"))
        .with_state(board);
    // It rides out errors, and so never ends.
    let _ = axum::serve(Door::new(listener), routes).await;
}

fn reply(content_type: &'static str, body: impl IntoResponse) -> Response {
    let headers = [
        (CONTENT_TYPE, content_type),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
    ];
    (headers, body).into_response()
}

async fn scrape(State(board): State<Arc<Board>>) -> Response {
    reply("text/plain; version=0.0.4; charset=utf-8", metrics::render(&board.roster()))
}

async fn devices(State(board): State<Arc<Board>>) -> Response {
    reply(JSON, api::devices(&board.roster()))
}

async fn device(State(board): State<Arc<Board>>, Path(name): Path<String>) -> Response {
    match board.roster().get(&name) {
        Some(entry) => reply(JSON, api::device(entry)),
        None => {
            let error = json!({"error": "no device has this name"});
            (StatusCode::NOT_FOUND, reply(JSON, error.to_string())).into_response()
        }
    }
}
