//! A tool's schema as every client takes it, and its arguments as models really send them.
//!
//! Clients pass schemas on to a model's API, which rejects the whole list of tools for one construct that it lacks.
//! OpenAI's wants `items` in every array. Gemini's wants one `type` everywhere and `properties` in a nested object, and
//! knows neither `additionalProperties` nor most of `format`.

use animesh_guard::json::check_numbers;
use rmcp::model::JsonObject;
use serde_json::Value;

use crate::error::{Doing, Result, fail};

const KEYWORDS: [&str; 5] = ["type", "description", "properties", "required", "items"];
/// Above it, a double does not tell neighbouring integers apart.
const MAX_SAFE_INTEGER: f64 = ((1_u64 << 53) - 1) as f64;

/// Leaves only what all of those APIs take. An argument that may be null is one that is not `required`.
pub fn simplify(schema: &mut JsonObject) {
    schema.retain(|keyword, _| KEYWORDS.contains(&keyword.as_str()));
    for (keyword, value) in schema {
        match (keyword.as_str(), &mut *value) {
            ("type", Value::Array(types)) => {
                *value = types.iter().find(|it| *it != "null").cloned().unwrap_or_default()
            }
            ("items", Value::Object(items)) => simplify(items),
            ("properties", Value::Object(each)) => {
                each.values_mut().filter_map(Value::as_object_mut).for_each(simplify)
            }
            _ => {}
        }
    }
}

/// Gives each argument its schema's type where that loses nothing: `"10"` and `10.0` are 10, `"true"` is true, 5 is `"5"`.
/// An optional one that is null is left out, and so is a blank in place of a number or a boolean. An unknown one is refused.
pub fn coerce(schema: &JsonObject, arguments: &mut JsonObject) -> Result {
    let required = schema.get("required").and_then(Value::as_array);
    let properties = schema["properties"].as_object().expect("every tool's schema has them");
    let type_of = |name: &str| properties.get(name)?["type"].as_str();
    arguments.retain(|name, value| {
        let is_blank = value.as_str().is_some_and(|text| text.trim().is_empty()) && type_of(name) != Some("string");
        !(value.is_null() || is_blank) || required.is_some_and(|required| required.iter().any(|it| it == name))
    });
    for (name, value) in arguments {
        let Some(wanted) = type_of(name) else {
            fail!("unknown field `{name}`, expected one of {:?}", Vec::from_iter(properties.keys()))
        };
        if wanted == "string" {
            // A number that does not read back as it was written has been refused by now.
            if value.is_number() {
                *value = value.to_string().into();
            }
            continue;
        }
        if let Some(text) = value.as_str() {
            let text = if wanted == "boolean" { text.to_ascii_lowercase() } else { text.to_owned() };
            *value = parse(name, &text)?;
        }
        let whole = value.as_f64().filter(|number| number.fract() == 0.0 && number.abs() <= MAX_SAFE_INTEGER);
        if let Some(whole) = whole.filter(|_| wanted == "integer") {
            *value = (whole as i64).into();
        }
    }
    Ok(())
}

/// The value of an argument that is JSON written as text.
pub fn parse(name: &str, text: &str) -> Result<Value> {
    let value = serde_json::from_str(text).doing(format_args!("the text in `{name}` is not JSON"))?;
    check_numbers(text.as_bytes()).map(|()| value).doing(format_args!("`{name}`"))
}
