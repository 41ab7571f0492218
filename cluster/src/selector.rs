//! Reads a label selector as kubectl's `-l` takes it. kube can print one, but not parse one.

use kube::core::{Expression, Selector};

const MAX_LEN: usize = 4096;

/// Reads a selector. An error says what is wrong with it, in words that can follow a colon.
pub fn parse(text: &str) -> Result<Selector, String> {
    if text.len() > MAX_LEN {
        return Err(format!("it is longer than {MAX_LEN} bytes"));
    }
    if text.trim().is_empty() {
        return Err("it is empty; to select every peer, write lanyard.dev/protocol".to_owned());
    }
    let advice =
        |term: &str| format!("{term:?} is none of key=value, key!=value, key in (a,b), key notin (a,b), key and !key");
    terms(text).map(|term| expression(term).ok_or_else(|| advice(term))).collect()
}

/// Splits a selector at each comma that is not inside the parentheses of a set.
fn terms(text: &str) -> impl Iterator<Item = &str> {
    let mut is_in_set = false;
    let is_separator = move |c: char| {
        match c {
            '(' => is_in_set = true,
            ')' => is_in_set = false,
            _ => {}
        }
        c == ',' && !is_in_set
    };
    text.split(is_separator).map(str::trim)
}

fn expression(term: &str) -> Option<Expression> {
    if let Some((head, set)) = term.split_once('(') {
        let values = set.strip_suffix(')')?.split(',').map(value).collect::<Option<_>>()?;
        let (name, operator) = head.trim().rsplit_once(char::is_whitespace)?;
        return match operator.to_ascii_lowercase().as_str() {
            "in" => Some(Expression::In(key(name)?, values)),
            "notin" => Some(Expression::NotIn(key(name)?, values)),
            _ => None,
        };
    }
    if let Some((name, wanted)) = term.split_once("!=") {
        return Some(Expression::NotEqual(key(name)?, value(wanted)?));
    }
    if let Some((name, wanted)) = term.split_once("==").or(term.split_once('=')) {
        return Some(Expression::Equal(key(name)?, value(wanted)?));
    }
    match term.strip_prefix('!') {
        Some(name) => key(name).map(Expression::DoesNotExist),
        None => key(term).map(Expression::Exists),
    }
}

/// A label's key, which may have a prefix before a slash.
fn key(text: &str) -> Option<String> {
    let text = text.trim();
    let is_valid = text.splitn(2, '/').all(|part| !part.is_empty() && is_plain(part));
    is_valid.then(|| text.to_owned())
}

/// A label's value, which may be empty.
fn value(text: &str) -> Option<String> {
    let text = text.trim();
    is_plain(text).then(|| text.to_owned())
}

fn is_plain(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn every_form_is_read_with_any_spacing() {
        let selector = parse(" a.b/c == x ,\r\n d!=y, e IN (1, 2),f notin(3), g, ! h\n").unwrap();
        assert_eq!(selector.to_string(), "a.b/c=x,d!=y,e in (1,2),f notin (3),g,!h");
    }

    #[test]
    fn a_mistake_is_named_and_never_widens_the_selection() {
        for (text, term) in [
            ("a=b,", "\"\""),
            ("site: lab", "\"site: lab\""),
            ("a in (b", "a in (b"),
            ("a=b=c", "a=b=c"),
            (" ", "empty"),
        ] {
            assert!(parse(text).unwrap_err().contains(term), "{text}");
        }
    }

    fn expressions() -> impl Strategy<Value = Expression> {
        let parts = (0..6, "([a-z.]{1,8}/)?[a-z]{1,8}", prop::collection::btree_set("[a-zA-Z0-9-]{1,8}", 1..4));
        parts.prop_map(|(kind, key, values)| match kind {
            0 => Expression::Equal(key, values.first().unwrap().clone()),
            1 => Expression::NotEqual(key, values.first().unwrap().clone()),
            2 => Expression::In(key, values),
            3 => Expression::NotIn(key, values),
            4 => Expression::Exists(key),
            _ => Expression::DoesNotExist(key),
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), ..ProptestConfig::default() })]

        #[test]
        fn what_kube_prints_reads_back(expressions in prop::collection::vec(expressions(), 1..5)) {
            let selector: Selector = expressions.into_iter().collect();
            prop_assert_eq!(parse(&selector.to_string()), Ok(selector));
        }

        #[test]
        fn whatever_is_accepted_prints_as_itself(text in "([a=!,() /é]|in){0,10}") {
            if let Ok(selector) = parse(&text) {
                prop_assert_eq!(parse(&selector.to_string()), Ok(selector));
            }
        }
    }
}
