//! The OpenAPI description. It follows from the table of routes, and from the types that each handler takes and gives.

use std::sync::Arc;

use axum::Json;
use axum::body::Bytes;
use axum::extract::Query;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Map, Value, json};
use tokio::sync::OnceCell;

use super::refusal::Fault;
use super::routes::{self, Route};
use super::server::Api;
use crate::net::background;

/// One route's description in the making.
pub(super) struct Operation<'a> {
    fields: Value,
    /// It collects the types of all replies.
    replies: &'a mut SchemaGenerator,
}

/// What a handler takes or gives.
pub(super) trait Part {
    const IS_QUERY: bool = false;

    fn as_input(_: &mut Operation) {}
    fn as_output(_: &mut Operation) {}
}

pub(super) trait Described<Inputs> {
    const TAKES_QUERY: bool;

    fn describe(operation: &mut Operation);
}

macro_rules! described {
    ($($input:ident),*) => {
        impl<H, F, $($input: Part),*> Described<($($input,)*)> for H
        where
            H: Fn($($input),*) -> F,
            F: Future<Output: Part>,
        {
            const TAKES_QUERY: bool = false $(|| $input::IS_QUERY)*;

            fn describe(operation: &mut Operation) {
                $($input::as_input(operation);)*
                <F::Output>::as_output(operation);
            }
        }
    };
}
described!();
described!(A);
described!(A, B);
described!(A, B, C);

fn input_schema<T: JsonSchema>() -> Value {
    let settings =
        SchemaSettings::draft2020_12().for_deserialize().with(|it| it.inline_subschemas = true);
    settings.into_generator().subschema_for::<T>().into()
}

impl Operation<'_> {
    pub fn gives(&mut self, media_type: &str, schema: Value) {
        self.fields["responses"]["200"] =
            json!({ "description": "Success", "content": { media_type: { "schema": schema } } });
    }

    /// Each field of `T` is a parameter. One that may be null is left out instead.
    pub fn takes_query<T: JsonSchema>(&mut self) {
        let all = input_schema::<T>();
        let parameter = |(name, schema): (&String, &Value)| {
            let mut schema = schema.as_object().cloned().unwrap_or_default();
            for (key, null) in [
                ("type", json!("null")),
                ("enum", Value::Null),
                ("anyOf", json!({ "type": "null" })),
            ] {
                schema
                    .get_mut(key)
                    .and_then(Value::as_array_mut)
                    .into_iter()
                    .for_each(|it| it.retain(|it| *it != null));
            }
            schema.retain(|_, value| !value.is_null());
            if let Some([only]) = schema.get("type").and_then(Value::as_array).map(Vec::as_slice) {
                schema.insert("type".into(), only.clone());
            }
            let description = schema.remove("description").unwrap_or("".into());
            let is_required =
                all["required"].as_array().is_some_and(|it| it.contains(&json!(name)));
            json!({ "name": name, "in": "query", "description": description, "required": is_required, "schema": schema })
        };
        self.fields["parameters"] =
            all["properties"].as_object().into_iter().flatten().map(parameter).collect();
    }
}

impl Part for Api {}

impl<T: Part, E> Part for Result<T, E> {
    const IS_QUERY: bool = T::IS_QUERY;

    fn as_input(operation: &mut Operation) {
        T::as_input(operation);
    }

    fn as_output(operation: &mut Operation) {
        T::as_output(operation);
    }
}

impl<T: JsonSchema> Part for Json<T> {
    fn as_input(operation: &mut Operation) {
        let content = json!({ "application/json": { "schema": input_schema::<T>() } });
        operation.fields["requestBody"] = json!({ "required": true, "content": content });
    }

    fn as_output(operation: &mut Operation) {
        let schema = operation.replies.subschema_for::<T>();
        operation.gives("application/json", schema.into());
    }
}

impl<T: JsonSchema> Part for Query<T> {
    const IS_QUERY: bool = true;

    fn as_input(operation: &mut Operation) {
        operation.takes_query::<T>();
    }
}

impl Part for Bytes {
    fn as_input(operation: &mut Operation) {
        let schema = json!({ "type": "string", "format": "binary" });
        operation.fields["requestBody"] =
            json!({ "content": { "application/octet-stream": { "schema": schema } } });
    }
}

impl Part for String {
    fn as_output(operation: &mut Operation) {
        operation.gives("text/plain", json!({ "type": "string" }));
    }
}

fn operation(route: &Route, replies: &mut SchemaGenerator) -> Value {
    let Route { method, path, role, summary, .. } = route;
    let words = path.trim_start_matches("/v1").replace(['/', '.'], "_");
    let fields =
        json!({ "operationId": method.as_str().to_lowercase() + &words, "summary": summary });
    let mut operation = Operation { fields, replies };
    (route.describe)(&mut operation);
    let mut fields = operation.fields;
    if let (Some([needed, optional]), Some(Value::Array(all))) =
        (route.parameters, fields.get_mut("parameters"))
    {
        let is_among = |names: &[&str], it: &Value| names.iter().any(|name| it["name"] == *name);
        all.retain(|it| is_among(needed, it) || is_among(optional, it));
        all.iter_mut().for_each(|it| it["required"] = is_among(needed, it).into());
    }
    fields["responses"]["default"] = json!({ "$ref": "#/components/responses/Error" });
    fields["security"] = role.iter().map(|_| json!({ "token": [] })).collect();
    if let Some(role) = role {
        fields["description"] = format!("The least role that may use it is `{role}`.").into();
        fields["x-role"] = json!(role);
    }
    fields
}

fn describe() -> Value {
    let settings = SchemaSettings::draft2020_12().for_serialize();
    let mut replies =
        settings.with(|it| it.definitions_path = "/components/schemas".into()).into_generator();
    let mut paths = Map::new();
    for route in routes::all() {
        let methods = paths.entry(route.path).or_insert(json!({}));
        methods[route.method.as_str().to_lowercase()] = operation(&route, &mut replies);
    }
    let fault = json!({ "application/json": { "schema": replies.subschema_for::<Fault>() } });
    let mut schemas = replies.take_definitions(true);
    // A later release may add fields to any reply, even where a request of the same type may have no others.
    schemas
        .values_mut()
        .filter_map(Value::as_object_mut)
        .for_each(|it| it.retain(|key, value| key != "additionalProperties" || *value != false));
    json!({
        "openapi": "3.1.0",
        "info": { "title": "beehive", "version": env!("CARGO_PKG_VERSION") },
        // Relative to this description, so that it holds behind a proxy too.
        "servers": [{ "url": ".." }],
        "paths": paths,
        "components": {
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
            "responses": { "Error": { "description": "The request has failed. A 429 has the header `Retry-After`", "content": fault } },
            "schemas": schemas,
        },
    })
}

/// Anyone may ask for it, so it is made only once.
pub(super) async fn description() -> Json<Arc<Value>> {
    static MADE: OnceCell<Arc<Value>> = OnceCell::const_new();
    Json(Arc::clone(MADE.get_or_init(|| background::run(|| Arc::new(describe()))).await))
}
