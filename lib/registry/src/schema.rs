//! An Avro schema, as far as it takes to read a value that was written with it.

use std::collections::HashMap;

use serde_json::Value;

/// A type's place in its schema.
pub(crate) type Id = usize;

/// What a logical type makes of a number or of bytes.
#[derive(Clone, Copy)]
pub(crate) enum Meaning {
    None,
    Date,
    /// With the nanoseconds in its unit.
    Time(i128),
    /// With its scale.
    Decimal(usize),
    Uuid,
}

pub(crate) enum Type {
    Null,
    Boolean,
    Integer(Meaning),
    Float,
    Double,
    String,
    Bytes(Meaning),
    Fixed(usize, Meaning),
    /// With its symbols as JSON.
    Enum(Vec<String>),
    /// With its fields' names as JSON.
    Record(Vec<(String, Id)>),
    Array(Id),
    Map(Id),
    Union(Vec<Id>),
}

/// A schema, and those that it refers to.
pub struct Schema {
    pub(crate) types: Vec<Type>,
    pub(crate) root: Id,
}

#[derive(Default)]
struct Compiler {
    types: Vec<Type>,
    named: HashMap<String, Id>,
}

fn meaning(schema: &Value) -> Meaning {
    match schema["logicalType"].as_str() {
        Some("date") => Meaning::Date,
        Some("timestamp-millis") => Meaning::Time(1_000_000),
        Some("timestamp-micros") => Meaning::Time(1_000),
        Some("timestamp-nanos") => Meaning::Time(1),
        Some("decimal") => match schema["scale"].as_u64().unwrap_or(0) {
            scale @ ..=100 => Meaning::Decimal(scale as usize),
            _ => Meaning::None,
        },
        Some("uuid") => Meaning::Uuid,
        _ => Meaning::None,
    }
}

fn full_name(name: &str, space: &str) -> String {
    if name.contains('.') || space.is_empty() { name.to_owned() } else { format!("{space}.{name}") }
}

impl Compiler {
    fn add(&mut self, kind: Type) -> Id {
        self.types.push(kind);
        self.types.len() - 1
    }

    fn compile(&mut self, schema: &Value, space: &str) -> Option<Id> {
        let name = match (schema, &schema["type"]) {
            (Value::Array(branches), _) => {
                let branches =
                    branches.iter().map(|it| self.compile(it, space)).collect::<Option<_>>()?;
                return Some(self.add(Type::Union(branches)));
            }
            (Value::String(name), _) | (_, Value::String(name)) => name.as_str(),
            (_, inner @ (Value::Array(_) | Value::Object(_))) => return self.compile(inner, space),
            _ => return None,
        };
        let kind = match name {
            "null" => Type::Null,
            "boolean" => Type::Boolean,
            "int" | "long" => Type::Integer(meaning(schema)),
            "float" => Type::Float,
            "double" => Type::Double,
            "string" => Type::String,
            "bytes" => Type::Bytes(meaning(schema)),
            "array" if schema.is_object() => Type::Array(self.compile(&schema["items"], space)?),
            "map" if schema.is_object() => Type::Map(self.compile(&schema["values"], space)?),
            "record" | "error" | "enum" | "fixed" if schema.is_object() => {
                return self.define(name, schema, space);
            }
            _ => return self.named.get(&full_name(name, space)).or(self.named.get(name)).copied(),
        };
        Some(self.add(kind))
    }

    /// A type with a name, by which it may hold itself.
    fn define(&mut self, kind: &str, schema: &Value, space: &str) -> Option<Id> {
        let name =
            full_name(schema["name"].as_str()?, schema["namespace"].as_str().unwrap_or(space));
        let (id, space) = (self.add(Type::Null), name.rsplit_once('.').map_or("", |it| it.0));
        self.named.insert(name.clone(), id);
        let quoted = |name: &Value| name.is_string().then(|| name.to_string());
        self.types[id] = match kind {
            "enum" => {
                Type::Enum(schema["symbols"].as_array()?.iter().map(quoted).collect::<Option<_>>()?)
            }
            "fixed" => Type::Fixed(schema["size"].as_u64()?.try_into().ok()?, meaning(schema)),
            _ => {
                let field =
                    |it: &Value| Some((quoted(&it["name"])?, self.compile(&it["type"], space)?));
                Type::Record(schema["fields"].as_array()?.iter().map(field).collect::<Option<_>>()?)
            }
        };
        Some(id)
    }
}

impl Schema {
    /// Reads the last of some schemas. Each may use the names of those before it.
    pub fn parse(texts: &[impl AsRef<str>]) -> Option<Self> {
        let (mut compiler, mut root) = (Compiler::default(), None);
        for text in texts {
            root = Some(compiler.compile(&serde_json::from_str(text.as_ref()).ok()?, "")?);
        }
        Some(Self { types: compiler.types, root: root? })
    }
}
