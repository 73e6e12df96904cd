//! What a method is, and the macro that declares one.

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::error::{CallResult, RpcError};

/// A method's request, whose fields are its parameters in their positional order.
pub trait Method: Sized + Send + 'static {
    const SIGNATURE: &'static Signature;
    type Response: Serialize + Send + 'static;

    fn into_params(self) -> Vec<Value>;
    fn from_params(params: Value) -> CallResult<Self>;
}

/// What a request may do, or what a method needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// Nothing: it came from beyond loopback without the token.
    None,
    /// Read the chain and submit signed objects.
    Open,
    /// Also administer and mine.
    Token,
}

/// A method as `rpc.discover` describes it.
pub struct Signature {
    pub name: &'static str,
    pub summary: &'static str,
    pub access: Access,
    pub params: &'static [Param],
    pub result: fn(&mut SchemaGenerator) -> Schema,
}

pub struct Param {
    pub name: &'static str,
    pub is_required: fn() -> bool,
    pub schema: fn(&mut SchemaGenerator) -> Schema,
}

impl Param {
    pub(super) const fn of<T: DeserializeOwned + JsonSchema>(name: &'static str) -> Self {
        Self { name, is_required: || serde_json::from_value::<T>(Value::Null).is_err(), schema: T::json_schema }
    }
}

/// A call's parameters by position, however they were given. One that was left out is null.
pub(super) struct Params(std::vec::IntoIter<(&'static str, Value)>);

impl Params {
    pub(super) fn new(declared: &[Param], given: Value) -> CallResult<Self> {
        let wrong = |what: &str| {
            let names = Vec::from_iter(declared.iter().map(|param| param.name)).join(", ");
            RpcError::params(format!("{what}; expected: {}", if names.is_empty() { "none" } else { &names }))
        };
        let mut params = Vec::from_iter(declared.iter().map(|param| (param.name, Value::Null)));
        match given {
            Value::Null => {}
            Value::Array(list) if list.len() > params.len() => return Err(wrong("too many parameters")),
            Value::Array(list) => params.iter_mut().zip(list).for_each(|(param, value)| param.1 = value),
            Value::Object(map) => {
                for (name, value) in map {
                    let param = params.iter_mut().find(|param| param.0 == name);
                    param.ok_or_else(|| wrong(&format!("unknown parameter {name:?}")))?.1 = value;
                }
            }
            _ => return Err(RpcError::new(RpcError::INVALID_REQUEST, "`params` must be an array or an object")),
        }
        Ok(Self(params.into_iter()))
    }

    pub(super) fn take<T: DeserializeOwned>(&mut self) -> CallResult<T> {
        let (name, value) = self.0.next().expect("each field is a declared parameter");
        let is_null = value.is_null();
        T::deserialize(value).map_err(|why| if is_null { RpcError::missing(name) } else { RpcError::param(name, why) })
    }
}

/// Declares methods as `Access "name" Request { parameters } -> Response;`, each under its summary.
///
/// A parameter that is an `Option` may be left out. `as "key"` gives its name in JSON, where that differs.
macro_rules! methods {
    ($(
        #[doc = $summary:literal]
        $access:ident $name:literal $request:ident { $($field:ident $(as $key:literal)?: $type:ty),* $(,)? } -> $response:ty;
    )*) => {$(
        #[doc = $summary]
        #[derive(Clone)]
        pub struct $request { $(pub $field: $type),* }

        impl super::method::Method for $request {
            const SIGNATURE: &'static super::method::Signature = &super::method::Signature {
                name: $name,
                summary: $summary.trim_ascii(),
                access: super::method::Access::$access,
                params: &[$(super::method::Param::of::<$type>([$($key,)? stringify!($field)][0])),*],
                result: <$response as schemars::JsonSchema>::json_schema,
            };
            type Response = $response;

            fn into_params(self) -> Vec<serde_json::Value> {
                vec![$(serde_json::json!(self.$field)),*]
            }

            fn from_params(params: serde_json::Value) -> super::error::CallResult<Self> {
                let _params = &mut super::method::Params::new(Self::SIGNATURE.params, params)?;
                Ok(Self { $($field: _params.take()?),* })
            }
        }
    )*};
}
pub(super) use methods;
