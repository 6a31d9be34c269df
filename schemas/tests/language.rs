//! The profile language: what shows, what is sealed, and what comes back.

use proptest::prelude::*;
use sealtrail_schemas::json::Parser;
use sealtrail_schemas::profile::{Column, NoKeys, Profile, Reading, Rejection, Verdict};
use sealtrail_schemas::record::Record;
use sealtrail_schemas::restore;
use serde_json::{Value, json};

struct Outcome {
    /// Every text of the record that is not encrypted.
    clear: String,
    restored: String,
    reading: Reading,
}

fn profile(rest: &str) -> Profile {
    let text = format!("name = 'p'\ntime.from = 't'\n{rest}");
    Profile::parse(&text).unwrap_or_else(|error| panic!("{error}"))
}

fn read(profile: &Profile, event: &str) -> Result<Option<Outcome>, Rejection> {
    let (mut parser, mut reading) = (Parser::default(), Reading::default());
    if profile.read(parser.parse(event.as_bytes())?, &NoKeys, &mut reading)? == Verdict::Filter {
        return Ok(None);
    }
    let parts = &reading.parts;
    let record = Record {
        action_data: &parts.action_data,
        agent_id: &parts.agent_id,
        envelope: parts.envelope(),
        ..Record::default()
    };
    let secrets: Vec<_> = parts.secrets().collect();
    let restored = restore::event(&record, &secrets).expect("restores");
    let mut clear = restore::event(&record, &[]).expect("restores");
    clear.extend(secrets.iter().map(|(path, _)| *path));
    clear.extend(Column::ALL.iter().filter_map(|&column| reading.column(column)));
    Ok(Some(Outcome { clear, restored, reading }))
}

fn kept(profile: &Profile, event: &Value) -> (Outcome, Value) {
    let outcome = read(profile, &event.to_string()).expect("accepted").expect("not filtered");
    let restored = serde_json::from_str(&outcome.restored).expect("JSON");
    (outcome, restored)
}

#[test]
fn a_new_or_retyped_field_is_sealed_with_its_name() {
    let profile = profile("[fields]\n'a.b' = 'keep'\n'a.list.x' = 'keep'\n'a.*.pin' = 'drop'");
    for a in [
        json!({"b": "open", "SECRET": "SECRET"}),
        json!({"b": {"SECRET": "SECRET"}}),
        json!({"b": ["open", {"SECRET": 1}]}),
        json!({"B": "SECRET"}),
        json!({"b.SECRET": "SECRET"}),
        json!({"list": [{"x": 1, "SECRET": 2}, {"x": {"SECRET": 3}}]}),
        json!({"list": [{"x": 1}, "SECRET"]}),
        json!({"SECRET": {"x": null}}),
        json!("SECRET"),
    ] {
        let event = json!({"t": 0, "a": a});
        let (outcome, restored) = kept(&profile, &event);
        assert!(!outcome.clear.contains("SECRET"), "{}", outcome.clear);
        assert_eq!(restored, event);
    }
}

#[test]
fn dotted_keys_and_other_cases_get_a_secrets_treatment() {
    let profile =
        profile("columns.subject = 'user.ssn'\n[fields]\n'**' = 'keep'\n'user.ssn' = 'seal'");
    for event in [
        r#"{"t":0,"user":{"ssn":"SECRET"}}"#,
        r#"{"t":0,"user.ssn":"SECRET"}"#,
        r#"{"t":0,"USER":{"Ssn":"SECRET"}}"#,
        r#"{"t":0,"user":[{"s\u0073n":"SECRET"}]}"#,
    ] {
        let event = serde_json::from_str::<Value>(event).map(|value| (event, value)).unwrap();
        let outcome = read(&profile, event.0).unwrap().unwrap();
        assert!(!outcome.clear.contains("SECRET"), "{}", outcome.clear);
        assert_eq!(outcome.reading.column(Column::Subject), Some("(pseudonym)"));
        assert_eq!(serde_json::from_str::<Value>(&outcome.restored).unwrap(), event.1);
    }
}

#[test]
fn what_is_destroyed_stays_out_of_sealed_values_too() {
    let profile = profile(
        "[fields]\nbody = 'seal'\n'**.password' = 'drop'\n'**.token' = 'hash'\ncard = 'mask'",
    );
    let inner = json!({"Password": "x", "token": "abc", "rest": [{"password": 1}]});
    let event = json!({"t": 0, "body": inner, "new": inner, "card": "4111111111111111", "body.password": 1});
    let hash = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let left = json!({"token": hash, "rest": [{}]});
    assert_eq!(
        kept(&profile, &event).1,
        json!({"t": 0, "body": left, "new": left, "card": "****1111"})
    );
}

#[test]
fn a_repeated_key_is_refused_or_sealed_as_it_stands() {
    let profile =
        profile("[fields]\nkind = 'keep'\nbody = 'seal'\n[[filter]]\nwhen.kind = 'noise'");
    let refused = |event| read(&profile, event).err().unwrap().reason;
    assert!(refused(r#"{"t":0,"kind":"noise","kind":"theft"}"#).contains("`kind` appears twice"));
    assert!(!refused(r#"{"t":0,"SECRET":1,"SECRE\u0054":2}"#).contains("SECRET"));
    let sealed = read(&profile, r#"{"t":0,"body":{"a":1.10,"a":2}}"#).unwrap().unwrap();
    assert!(sealed.restored.contains(r#"{"a":1.10,"a":2}"#));
    assert!(read(&profile, r#"{"kind":"noise"}"#).unwrap().is_none());
}

#[test]
fn a_rejection_names_the_field_and_not_the_value() {
    let profile = profile("[[check]]\nrequire = [['a', 'b']]\nallow.a = ['x', 'y?']");
    for (event, code, reason) in [
        (r#"{"t":0}"#, "missing-field", "`a` or `b`"),
        (r#"{"t":0,"a":"SECRET"}"#, "bad-value", "`a` must be x or y?"),
        (r#"{"t":"SECRET","a":"y1"}"#, "bad-time", "`t`"),
        (r#"["SECRET"]"#, "malformed", "object"),
    ] {
        let rejection = read(&profile, event).err().unwrap();
        assert_eq!(rejection.code, code);
        assert!(
            rejection.reason.contains(reason) && !rejection.reason.contains("SECRET"),
            "{rejection}"
        );
    }
}

#[test]
fn an_event_that_swells_when_sealed_is_refused() {
    let profile = profile("[fields]\n'*.*' = 'seal'\n'*.x' = 'keep'");
    let members: serde_json::Map<_, _> = (0..4000).map(|n| (n.to_string(), json!(0))).collect();
    let event = json!({"t": 0, "k".repeat(4000): members});
    assert_eq!(read(&profile, &event.to_string()).err().unwrap().code, "too-large");
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    for (rest, hint) in [
        ("[fields]\na = 'kepe'", "expected one of `keep`"),
        ("[fields]\n'a..b' = 'keep'", "no field path"),
        ("[fields]\na = { treat = 'keep', show = 2 }", "`show` with mask"),
        ("[fields]\na = { treat = 'pseudonym', match = '(' }", "unclosed group"),
        ("[columns]\ntype = 'secret'", "would show `secret` in clear"),
        ("[columns]\ntyp = 'a'", "unknown variant `typ`"),
        (
            "[columns]\ntype = { from = 'u', strip = '-' }\n[fields]\nu = { treat = 'pseudonym', match = '1-2' }",
            "in clear",
        ),
        (
            "[columns]\ntype = 'u'\n[fields]\nu = { treat = 'pseudonym', match = '1' }\n[[case]]\nwhen = {}\nfields.u = 'pseudonym'",
            "[[case]]",
        ),
        ("[[check]]\nrequired = ['a']", "unknown field `required`"),
        ("[retention]\nfrom_new_year_in = 'Europe/Brussel'", "no time zone"),
    ] {
        let error = Profile::parse(&format!("name = 'p'\ntime.from = 't'\n{rest}")).err().unwrap();
        assert!(error.line == 4 && error.message.contains(hint), "{error}");
    }
}

fn any_json() -> impl Strategy<Value = Value> {
    let key = r"[abAB]|a\.b|b\.a|agentID|actionData|[\\.\[$*]{0,2}|a\[0\]";
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<i64>().prop_map(Value::from),
        ".{0,3}".prop_map(Value::from)
    ];
    let nested = leaf.prop_recursive(4, 40, 4, move |inner| {
        prop_oneof![
            1 => prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
            3 => prop::collection::btree_map(key, inner, 0..4).prop_map(Value::from_iter),
        ]
    });
    prop::collection::btree_map(key, nested, 0..5).prop_map(Value::from_iter)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(3000))]
    #[test]
    fn any_event_comes_back_under_any_profile_that_destroys_nothing(
        shape in "shape = 'canonical'|agent = \\['a'\\]",
        rules in prop::collection::btree_map(
            r"(a|b|agentID|actionData|\*|\*\*)(\.(a|b|\*|\*\*)){0,2}", "keep|seal|pseudonym", 0..5),
        mut event in any_json(),
    ) {
        let rules: String = rules.iter().map(|(path, treat)| format!("'{path}' = '{treat}'\n")).collect();
        event["t"] = json!(0);
        prop_assert_eq!(kept(&profile(&format!("{shape}\n[fields]\n{rules}")), &event).1, event);
    }
}
