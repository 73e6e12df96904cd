//! The shapes of parameters and results, which `rpc.discover` gives as JSON Schema.

use serde_json::{Map, Value, json};

pub(super) use Shape::*;

/// Named shapes: a method's parameters in their positional order, or an object's fields.
pub(super) type Fields = &'static [(&'static str, Shape)];

/// What a JSON value looks like.
#[derive(Clone, Copy)]
pub(super) enum Shape {
    Any,
    Null,
    Bool,
    /// A whole number, not below zero.
    Count,
    Number,
    Text,
    /// Text that matches a regular expression, and what it stands for.
    Pattern(&'static str, &'static str),
    /// One of these words.
    Word(&'static [&'static str]),
    List(&'static Shape),
    /// An object with these fields. Later releases may add others.
    Object(Fields),
    Either(&'static [Shape]),
    /// This or null. As a parameter or a field, it may also be left out.
    Maybe(&'static Shape),
}

pub(super) const HASH: Shape = Pattern("^(0x)?[0-9a-fA-F]{64}$", "32 bytes in hex");
pub(super) const BYTES: Shape = Pattern("^(0x)?[0-9a-fA-F]*$", "bytes in hex");
pub(super) const ADDRESS: Shape = Pattern("^anim1[0-9a-z]+$", "an account's address");
pub(super) const AMOUNT: Shape = Pattern("^0x[0-9a-f]+$", "base units in hex, 10^9 to the ANM");

impl Shape {
    pub(super) fn is_required(&self) -> bool {
        !matches!(self, Maybe(_))
    }

    pub(super) fn schema(&self) -> Value {
        match *self {
            Any | Maybe(Any) => json!({}),
            Null => json!({"type": "null"}),
            Bool => json!({"type": "boolean"}),
            Count => json!({"type": "integer", "minimum": 0}),
            Number => json!({"type": "number"}),
            Text => json!({"type": "string"}),
            Pattern(pattern, meaning) => json!({"type": "string", "pattern": pattern, "description": meaning}),
            Word(words) => json!({"type": "string", "enum": words}),
            List(item) => json!({"type": "array", "items": item.schema()}),
            Object(fields) => {
                let properties = Map::from_iter(fields.iter().map(|(name, shape)| (name.to_string(), shape.schema())));
                let required = fields.iter().filter(|(_, shape)| shape.is_required()).map(|(name, _)| name);
                json!({"type": "object", "properties": properties, "required": Vec::from_iter(required)})
            }
            Either(shapes) => json!({"anyOf": Vec::from_iter(shapes.iter().map(Self::schema))}),
            Maybe(shape) => json!({"anyOf": [shape.schema(), Null.schema()]}),
        }
    }
}
