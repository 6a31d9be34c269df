//! `SEALTRAIL_*` variables, laid over the settings file.

use toml::{Table, Value};

use super::file::File;

/// These are options of the command line, which reads them itself.
const OPTIONS: [&str; 3] = ["config", "dir", "log_format"];

/// Applies each variable to `settings`. An error names the variable and never its value.
pub fn apply(
    settings: &mut Table,
    variables: impl Iterator<Item = (String, String)>,
) -> Result<(), String> {
    for (variable, text) in variables {
        let Some(name) =
            variable.strip_prefix("SEALTRAIL_").map(|name| name.to_lowercase().replace("__", "_"))
        else {
            continue;
        };
        if OPTIONS.contains(&name.as_str()) {
            continue;
        }
        // A name does not say where a trail ends and a key begins, nor a value what its type is.
        let typed = text.parse::<Value>().ok().filter(|_| !name.starts_with("kafka_"));
        let values: Vec<_> = [Some(Value::String(text)), typed].into_iter().flatten().collect();
        let mut candidates = readings(&name).into_iter().flat_map(|path| {
            values
                .iter()
                .map(|value| with_value(settings.clone(), &path, value.clone()))
                .collect::<Vec<_>>()
        });
        *settings = candidates
            .find(|candidate| candidate.clone().try_into::<File>().is_ok())
            .ok_or_else(|| {
                format!(
                    "{variable} is no setting, or its value does not suit it; correct or unset it"
                )
            })?;
    }
    Ok(())
}

/// The paths that a variable's name can stand for.
fn readings(name: &str) -> Vec<Vec<String>> {
    match name.split_once('_') {
        Some(("kafka", property)) => vec![vec!["kafka".into(), property.replace('_', ".")]],
        Some(("trails", rest)) => (rest.match_indices('_'))
            .map(|(at, _)| {
                vec!["trails".into(), rest[..at].replace('_', "-"), rest[at + 1..].into()]
            })
            .collect(),
        Some((section, key)) => vec![vec![section.into(), key.into()]],
        None => Vec::new(),
    }
}

fn with_value(mut table: Table, path: &[String], value: Value) -> Table {
    if let [key, rest @ ..] = path {
        let value = match (rest, table.remove(key)) {
            ([], _) => value,
            (_, Some(Value::Table(inner))) => with_value(inner, rest, value).into(),
            _ => with_value(Table::new(), rest, value).into(),
        };
        table.insert(key.clone(), value);
    }
    table
}
