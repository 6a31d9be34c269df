//! Signed S3 requests.
//!
//! object_store finds the credentials, signs, and carries the bytes. The requests are built here
//! because it has no calls for locks, versions or buckets.

use std::time::Duration;

use backon::{BlockingRetryable, ExponentialBuilder};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{Method, StatusCode};
use object_store::ClientOptions;
use object_store::aws::{AmazonS3Builder, AwsAuthorizer, AwsCredentialProvider};
use object_store::client::{HttpClient, HttpConnector, ReqwestConnector};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sealtrail_schemas::merkle::Hash;
use serde::Deserialize;
use tokio::runtime::Runtime;

use super::StoreError;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

/// Where a bucket is.
#[derive(Debug, Clone, Default)]
pub struct S3Address {
    /// `s3://bucket/prefix`.
    pub url: String,
    /// The server, if it is not AWS.
    pub endpoint: Option<String>,
    /// The region, if it is not us-east-1.
    pub region: Option<String>,
    /// An access key id and its secret, in place of the usual chain.
    pub credentials: Option<(String, String)>,
}

#[derive(Default)]
pub(super) struct Request<'a> {
    pub method: Method,
    /// The object's key in the bucket, or nothing for the bucket itself.
    pub key: &'a str,
    pub query: &'a [(&'a str, &'a str)],
    pub headers: &'a [(&'static str, &'a str)],
    pub body: Bytes,
}

/// A request that did not succeed.
#[derive(Debug)]
pub(super) struct Refusal {
    /// `None` if no answer came.
    pub status: Option<StatusCode>,
    /// S3's error code, or why no answer came.
    pub cause: String,
}

impl Refusal {
    fn unanswered(error: &dyn std::error::Error) -> Self {
        let root =
            std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        Self { status: None, cause: root.to_string() }
    }

    /// The error for a failure to do `what`.
    pub fn explain(&self, what: std::fmt::Arguments<'_>) -> StoreError {
        let remedy = match (self.status, self.cause.as_str()) {
            (None, _) => "check archive.endpoint, the network and the AWS_* variables",
            (_, "NoSuchBucket") => "run `sealtrail init`, or correct archive.url",
            (_, "RequestTimeTooSkewed") => "set this machine's clock",
            (Some(StatusCode::MOVED_PERMANENTLY), _) => "set archive.region to the bucket's region",
            (Some(StatusCode::FORBIDDEN), _) => "check the AWS credentials and their rights",
            _ => "check the S3 server",
        };
        let status = self
            .status
            .map(|status| format!("S3 answered {} ", status.as_u16()))
            .unwrap_or_default();
        StoreError(format!("cannot {what}: {status}{}; {remedy}", self.cause.escape_debug()))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ErrorBody {
    code: String,
}

pub(super) struct Client {
    runtime: Option<Runtime>,
    http: HttpClient,
    credentials: AwsCredentialProvider,
    bucket_url: String,
    pub region: String,
}

impl Client {
    pub fn new(bucket: &str, address: &S3Address) -> Result<Self, String> {
        let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
        if let Some((id, secret)) = &address.credentials {
            builder = builder.with_access_key_id(id).with_secret_access_key(secret);
        }
        let region = address.region.clone().unwrap_or_else(|| "us-east-1".into());
        let endpoint = address
            .endpoint
            .clone()
            .unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com"));
        let bucket_url =
            format!("{}/{}", endpoint.trim_end_matches('/'), utf8_percent_encode(bucket, RESERVED));
        if !bucket_url
            .parse::<http::Uri>()
            .is_ok_and(|uri| matches!(uri.scheme_str(), Some("http" | "https")))
        {
            return Err(
                "the S3 endpoint is not a URL; write it like https://s3.example.org:9000".into()
            );
        }
        let options = ClientOptions::new().with_allow_http(endpoint.starts_with("http:"));
        let http = ReqwestConnector::default().connect(&options.with_timeout_disabled());
        let credentials =
            builder.with_region(&region).build().map(|store| store.credentials().clone());
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
        Ok(Self {
            runtime: Some(runtime.map_err(|error| error.to_string())?),
            http: http.map_err(|error| error.to_string())?,
            credentials: credentials.map_err(|error| error.to_string())?,
            bucket_url,
            region,
        })
    }

    /// Sends a request that is safe to repeat, and repeats it a few times if the server falters.
    pub fn send(&self, request: &Request<'_>) -> Result<Bytes, Refusal> {
        let pauses =
            ExponentialBuilder::new().with_min_delay(Duration::from_millis(100)).with_max_times(3);
        let passing =
            |refusal: &Refusal| refusal.status.is_none_or(|status| status.is_server_error());
        (|| self.send_once(request)).retry(pauses).when(passing).call()
    }

    pub fn send_once(&self, request: &Request<'_>) -> Result<Bytes, Refusal> {
        let runtime = self.runtime.as_ref().expect("the runtime is only taken on drop");
        runtime.block_on(self.exchange(request))
    }

    async fn exchange(&self, request: &Request<'_>) -> Result<Bytes, Refusal> {
        let query = request
            .query
            .iter()
            .map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, RESERVED)));
        let url = format!(
            "{}{}{}{}{}",
            self.bucket_url,
            if request.key.is_empty() { "" } else { "/" },
            utf8_percent_encode(request.key, RESERVED_IN_PATH),
            if request.query.is_empty() { "" } else { "?" },
            query.collect::<Vec<_>>().join("&"),
        );
        let digest = Hash::of(&[&request.body]);
        let mut builder = http::Request::builder().method(&request.method).uri(url);
        for (name, value) in request.headers {
            builder = builder.header(*name, *value);
        }
        if request.method == Method::PUT {
            builder = builder.header("content-length", request.body.len());
        }
        if !request.body.is_empty() {
            // A bucket with Object Lock refuses an upload that has no checksum.
            builder = builder.header("x-amz-checksum-sha256", BASE64_STANDARD.encode(digest.0));
            builder = builder.header("x-amz-sdk-checksum-algorithm", "SHA256");
        }
        let mut signed = builder
            .body(request.body.clone().into())
            .map_err(|error| Refusal::unanswered(&error))?;
        let credential =
            self.credentials.get_credential().await.map_err(|error| Refusal::unanswered(&error))?;
        AwsAuthorizer::new(&credential, "s3", &self.region)
            .try_authorize(&mut signed, Some(&digest.0))
            .map_err(|error| Refusal::unanswered(&error))?;

        let response = within(request.body.len(), self.http.execute(signed)).await?;
        let (status, length) = (response.status(), response.headers().get("content-length"));
        let length = length.and_then(|length| length.to_str().ok()?.parse().ok()).unwrap_or(0);
        let body = within(length, response.into_body().bytes()).await?;
        if status.is_success() {
            return Ok(body);
        }
        let cause = quick_xml::de::from_reader(&body[..])
            .map(|error: ErrorBody| error.code)
            .unwrap_or_default();
        Err(Refusal { status: Some(status), cause })
    }
}

/// Gives a transfer twenty seconds, and one more for each MiB.
async fn within<T, E: std::error::Error>(
    bytes: usize,
    transfer: impl Future<Output = Result<T, E>>,
) -> Result<T, Refusal> {
    let outcome =
        tokio::time::timeout(Duration::from_secs(20 + (bytes as u64 >> 20)), transfer).await;
    let outcome =
        outcome.map_err(|_| Refusal { status: None, cause: "S3 did not answer in time".into() })?;
    outcome.map_err(|error| Refusal::unanswered(&error))
}

impl Drop for Client {
    /// A plain drop would panic inside another runtime.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
