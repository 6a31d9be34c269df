//! An event is found, held and erased by each of its people.

use serde_json::{Value, json};

use crate::support::*;

/// A profile's first sample, with some top-level members changed. Null takes one away.
fn like(profile: &str, changes: Value) -> Value {
    let mut event = sample(profile).remove(0);
    event.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    event.as_object_mut().unwrap().retain(|_, value| !value.is_null());
    event
}

/// Asserts that each of these searches finds an event, whether its trail is erasable or not.
#[track_caller]
fn assert_found(profile: &str, event: Value, searches: &[(&str, &str)]) {
    for erasable in [false, true] {
        let site = Site::local(profile).with(&format!("trails.TRAIL.erasable = {erasable}"));
        site.import(event.to_string()).ok();
        let count = |option: &str, value: &str| {
            let mut query = site.command(&format!("query --trail TRAIL --format jsonl --{option}"));
            run(query.arg(value), b"").ok().rows().len()
        };
        for (option, value) in searches {
            assert_eq!(
                [count(option, value), count(option, "nobody")],
                [1, 0],
                "{option} {value}, {erasable}"
            );
        }
        assert_eq!(site.revealed(), std::slice::from_ref(&event));
    }
}

fn visit(id: &str, patients: &[u8]) -> Value {
    let entities =
        patients.iter().map(|it| json!({"what": {"reference": format!("Patient/p{it}")}}));
    like("fhir", json!({"id": id, "entity": Value::from_iter(entities)}))
}

#[test]
fn fhir_finds_every_patient_and_an_agent_however_it_is_named() {
    let entities = json!([
        {"what": {"reference": "https://fhir.example/Patient/p1/_history/2"}},
        {"what": {"reference": "Patient/p2?_format=json"}},
        {"what": {"reference": "Patient/p3/$everything"}},
        {"what": {"identifier": {"value": "N4"}}, "type": {"code": "1"}},
    ]);
    let agents = json!([{"who": {"reference": "Device/d"}, "requestor": false}, {"who": {"display": "Ada Q"}, "requestor": true}]);
    let subjects = ["Patient/p1", "Patient/p2", "Patient/p3", "N4"].map(|it| ("subject", it));
    assert_found(
        "fhir",
        like("fhir", json!({"entity": entities, "agent": agents})),
        &[&subjects[..], &[("actor", "Ada Q")]].concat(),
    );
    let sole = json!([{"who": {"reference": "Practitioner/a"}, "requestor": false}]);
    assert_found("fhir", like("fhir", json!({"agent": sole})), &[("actor", "Practitioner/a")]);
    let (patient, doctor) = (format!("Patient/{SECRET}"), format!("Practitioner/{SECRET}"));
    assert_found(
        "fhir",
        sample("fhir").remove(2),
        &[("subject", &patient), ("actor", &doctor), ("type", "rest"), ("outcome", "success")],
    );
}

#[test]
fn kubernetes_finds_both_names_behind_a_proxy_and_hides_a_namespace_everywhere() {
    let proxy = format!("{SECRET}-proxy");
    let searches =
        [("actor", SECRET), ("actor", &proxy), ("source", SECRET), ("outcome", "failure")];
    assert_found("kubernetes", sample("kubernetes").remove(3), &searches);
}

#[test]
fn cloudtrail_finds_a_user_by_each_name_and_every_resource() {
    for (identity, names) in [
        (json!({"arn": "", "onBehalfOf": {"userId": "u-1"}}), &["u-1"][..]),
        (json!({"userName": "ada", "principalId": "AIDA1"}), &["ada", "AIDA1"]),
        (
            json!({"arn": "arn:aws:iam::0:user/staff/ada"}),
            &["ada", "arn:aws:iam::0:user/staff/ada"],
        ),
        (json!({"arn": "arn:aws:sts::0:assumed-role/Admin/ada@example.org"}), &["ada@example.org"]),
    ] {
        let event = like(
            "cloudtrail",
            json!({"userIdentity": identity, "resources": [{"ARN": "arn:a"}, {"ARN": "arn:b"}]}),
        );
        let searches: Vec<_> =
            names.iter().map(|name| ("actor", *name)).chain([("subject", "arn:b")]).collect();
        assert_found("cloudtrail", event, &searches);
    }
}

#[test]
fn bankid_finds_other_identities_and_a_number_in_its_everyday_form() {
    let mut event = sample("bankid").remove(9);
    event["data"]["user-authentication-info"]["user-attributes"] = json!([
        {"name": "urn:oid:1.2.752.201.3.4", "value": "NO:00000012345"},
        {"name": "urn:oid:1.2.752.201.3.16", "value": "190000001234"},
    ]);
    assert_found(
        "bankid",
        event,
        &["NO:00000012345", "190000001234", "000000-1234"].map(|it| ("subject", it)),
    );
}

#[test]
fn mule_finds_people_under_names_of_the_senders_own() {
    let event = like(
        "mule",
        json!({"agentID": {"teller": "t7", "desk": "d2"}, "secure": {"SSN": "000-00-0000", "customerNumber": "c9", "pin": "1"}}),
    );
    assert_found(
        "mule",
        event,
        &[("actor", "t7"), ("actor", "d2"), ("subject", "000-00-0000"), ("subject", "c9")],
    );
}

#[test]
fn keycloak_and_spring_find_who_acted_and_on_whom() {
    let named = |name: &str| format!("{SECRET}{name}");
    let (events, [ada, bo, user, admin]) =
        (sample("keycloak"), [" ada", "-bo", "-u1", "-admin"].map(named));
    for (index, searches) in [
        (
            0,
            &[
                ("type", "LOGIN"),
                ("outcome", "success"),
                ("source", "portal"),
                ("actor", &user),
                ("actor", &ada),
                ("subject", &ada),
            ][..],
        ),
        (1, &[("type", "LOGIN_ERROR"), ("outcome", "failure"), ("actor", &bo)]),
        (2, &[("type", "USER"), ("action", "DELETE"), ("actor", &admin), ("subject", &user)]),
        (3, &[("outcome", "failure"), ("subject", &ada), ("correlation-id", &named("-s1"))]),
        (4, &[("action", "UPDATE"), ("actor", &admin), ("subject", &user)]),
    ] {
        assert_found("keycloak", events[index].clone(), searches);
    }
    let other = like("keycloak", json!({"loggerName": "io.quarkus", "message": "started"}));
    assert_eq!(
        counts(&Site::local("keycloak").import(other.to_string()).ok().json()),
        [0, 0, 1, 0]
    );
    assert_found(
        "spring",
        sample("spring").remove(2),
        &[("actor", &admin), ("subject", &named("-ada"))],
    );
}

#[test]
fn a_plain_value_finds_the_rows_from_before_and_after_its_profile_changed() {
    let site = Site::local("own.toml");
    let rules =
        ["'keep'", "'hash'", "{ treat = 'pseudonym', strip = '-' }", "'keep uuid'", "'pseudonym'"];
    for (rule, number) in rules.iter().zip(0..) {
        site.write("own.toml", format!("name = 'own'\ntime.from = 'at'\ncolumns = {{ subject = 'who', source = 'who' }}\nfields.who = {rule}"));
        site.import(json!({"at": 1_705_314_605 + number, "who": "a-1"}).to_string()).ok();
    }
    assert_eq!([site.query("--subject a-1").len(), site.query("--source a-1").len()], [5, 5]);
}

#[test]
fn a_hold_on_any_subject_keeps_a_shared_event_from_expiry() {
    let site = Site::local("fhir").with("trails.TRAIL.retention = '1s'");
    site.import(visit("v1", &[1, 2]).to_string()).ok();
    site.run("hold place --trail TRAIL --subject Patient/p2 --reason lawsuit")
        .ok()
        .says("1 segment");
    site.outlive_retention();
    site.run("expire --trail TRAIL --yes").ok().says("Nothing can be removed");
}

#[test]
fn erasing_any_subject_erases_a_shared_event_unless_another_is_held() {
    let site = Site::local("fhir").with("trails.TRAIL.erasable = true");
    site.import(lines([visit("v1", &[1, 2]), visit("v2", &[1]), visit("v3", &[3, 4])])).ok();
    let erase = |patient: u8| {
        site.run(&format!(
            "erase --trail TRAIL --subject Patient/p{patient} --reason request --yes"
        ))
    };
    site.run("hold place --trail TRAIL --subject Patient/p1 --reason lawsuit").ok();
    erase(2).exits(2).says("legal hold `hold-1`");
    erase(4).ok();
    site.run("hold release --trail TRAIL hold-1 --reason settled --yes").ok();
    site.run("query --trail TRAIL --id v1 --reveal").ok();
    site.run("query --trail sealtrail-access --type reveal --subject Patient/p2")
        .ok()
        .says("reveal");

    erase(2).ok().says("1 of them concern other subjects too");
    assert_eq!(site.revealed(), [visit("v2", &[1])]);
    assert_eq!([1, 2].map(|it| site.query(&format!("--subject Patient/p{it}")).len()), [2, 0]);
    assert_eq!(site.verified(), [3, 0, 0, 0]);
}

#[test]
fn people_and_outcomes_are_found_in_the_forms_that_servers_and_shippers_give_them() {
    let line = |text: &str| like("keycloak", json!({"message": text, "type": "log"}));
    let old = line("type=LOGIN, realmId=r, clientId=my.app, uri=/?x=1,2, a-b=c, username='ada q'");
    assert_found("keycloak", old, &[("subject", "ada q"), ("type", "LOGIN"), ("source", "my.app")]);
    let member =
        line(r#"operationType="CREATE", realmId="r", resourcePath="organizations/o/members/u7""#);
    assert_found("keycloak", member, &[("subject", "u7")]);
    let shared = json!({"username": "admin", "extra": {"sessionName": ["ada"]}});
    assert_found("kubernetes", like("kubernetes", json!({"user": shared})), &[("actor", "ada")]);
    let agent = json!([{"who": {"reference": "https://h.example/Practitioner/u7/_history/2"}, "requestor": true}]);
    assert_found("fhir", like("fhir", json!({"agent": agent})), &[("actor", "Practitioner/u7")]);
    let failed = json!({"errorCode": null, "serviceEventDetails": {"createAccountStatus": {"state": "FAILED"}}});
    assert_found("cloudtrail", like("cloudtrail", failed), &[("outcome", "failure")]);

    let (site, event) = (Site::local("bankid"), sample("bankid").remove(0));
    site.import(
        json!({"timestamp": "2030-01-01", "type": "log", "message": event.to_string()}).to_string(),
    )
    .ok();
    assert_eq!(site.query("")[0]["actor"], event["principal"]);
}
