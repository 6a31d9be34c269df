//! An axum service with an e-Box API and a ZGW API, each audited by one layer.
//!
//!     KAFKA=127.0.0.1:9092 INTAKE_KEY=$(cat keys/intake-1.pub) cargo run --example service
//!
//! `EBOX_TRAIL` and `ZGW_TRAIL` name the trails. With `SPOOL` (a folder) and `SPOOL_KEY` (64 hex
//! digits), the ZGW API goes on working while Kafka is down.

use std::collections::HashMap;
use std::env;
use std::error::Error;
use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, patch, post};
use axum::{Extension, Json, Router};
use sealtrail_producer::http::{Audit, AuditLayer};
use sealtrail_producer::{Producer, Profile, Sink, Spool};
use serde_json::{Value, json};
use tokio::sync::Mutex;

type Cases = Arc<Mutex<HashMap<String, Value>>>;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let (brokers, intake_key) = (env::var("KAFKA")?, env::var("INTAKE_KEY")?);
    let producer = |variable, default: &str| {
        let trail = env::var(variable).unwrap_or(default.into());
        Producer::builder(&brokers, &trail).intake_key(&intake_key)
    };
    let mut zgw_sink: Arc<dyn Sink> =
        Arc::new(producer("ZGW_TRAIL", "zgw").by_subject(Profile::built_in("zgw")?).build()?);
    if let Ok(folder) = env::var("SPOOL") {
        let mut key = [0; 32];
        hex::decode_to_slice(env::var("SPOOL_KEY")?, &mut key)?;
        zgw_sink = Arc::new(Spool::open(folder, &key, 1 << 30, zgw_sink)?);
    }

    let ebox = Router::new()
        .route("/ebox/messages/{id}", get(read_message))
        .layer(AuditLayer::ebox(producer("EBOX_TRAIL", "ebox").build()?)?);
    let zgw = Router::new()
        .route("/api/v1/zaken", post(open_case))
        .route("/api/v1/zaken/{uuid}", patch(change_case))
        .layer(AuditLayer::zgw(zgw_sink, "ZRC")?.synchronous())
        .with_state(Cases::default());

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, ebox.merge(zgw)).await?)
}

async fn read_message(
    Path(id): Path<String>,
    audit: Extension<Audit>,
) -> Result<Json<Value>, StatusCode> {
    if id != "m1" {
        return Err(StatusCode::NOT_FOUND);
    }
    let message = json!({
        "messageId": id,
        "subject": {"nl": "Uw aanslag"},
        "paymentData": {"paymentDataId": "p1", "iban": "XX00 0000 0000"},
    });
    // The profile keeps the ids that the requirements ask for, and drops the rest.
    audit.details(&message);
    Ok(Json(message))
}

async fn open_case(
    cases: State<Cases>,
    audit: Extension<Audit>,
    Json(mut fields): Json<serde_json::Map<String, Value>>,
) -> (StatusCode, Json<Value>) {
    let uuid = format!("{:032x}", fastrand::u128(..));
    fields.insert("url".into(), format!("https://zaken.example/api/v1/zaken/{uuid}").into());
    audit.new_body(&fields);
    cases.lock().await.insert(uuid, fields.clone().into());
    (StatusCode::CREATED, Json(fields.into()))
}

async fn change_case(
    cases: State<Cases>,
    Path(uuid): Path<String>,
    audit: Extension<Audit>,
    Json(changes): Json<serde_json::Map<String, Value>>,
) -> Result<Json<Value>, StatusCode> {
    let mut cases = cases.lock().await;
    let case = cases.get_mut(&uuid).ok_or(StatusCode::NOT_FOUND)?;
    audit.old_body(&*case);
    changes.into_iter().for_each(|(name, value)| case[name] = value);
    audit.new_body(&*case);
    Ok(Json(case.clone()))
}
