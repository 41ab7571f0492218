//! The words that the rules are written in. A check takes a value, and passes it or says what is wrong.

use std::fmt;

use crate::json::Json;

/// What is wrong with a JSON document, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Invalid {
    path: String,
    problem: String,
}

impl Invalid {
    pub(crate) fn new(problem: impl Into<String>) -> Self {
        Self { path: String::new(), problem: problem.into() }
    }

    /// The same fault, as seen from the object that has it under `key`.
    pub(crate) fn within(self, key: impl fmt::Display) -> Self {
        let dot = if self.path.is_empty() || self.path.starts_with('[') { "" } else { "." };
        Self { path: format!("{:.100}{dot}{}", key.to_string(), self.path), ..self }
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", if self.path.is_empty() { "the document" } else { &self.path }, self.problem)
    }
}

pub type Checked<T = ()> = Result<T, Invalid>;

pub fn ensure(holds: bool, what: impl fmt::Display) -> Checked {
    if holds { Ok(()) } else { Err(Invalid::new(format!("must be {what}"))) }
}

/// The members of an object. Keys that no check names may hold anything.
#[derive(Clone, Copy)]
pub struct Fields<'j, 'a>(&'j Json<'a>);

impl<'j, 'a> Fields<'j, 'a> {
    pub fn of(value: &'j Json<'a>) -> Checked<Self> {
        any_object(value).map(|()| Self(value))
    }

    pub fn optional(self, key: &str, check: impl Fn(&Json<'_>) -> Checked) -> Checked<Self> {
        let checked = self.0.raw(key).map_or(Ok(()), |value| check(&Json::of(value)));
        checked.map(|()| self).map_err(|invalid| invalid.within(key))
    }

    pub fn required(self, key: &str, check: impl Fn(&Json<'_>) -> Checked) -> Checked<Self> {
        self.0.raw(key).ok_or_else(|| Invalid::new("is missing").within(key))?;
        self.optional(key, check)
    }

    pub fn when(self, applies: bool, checks: impl FnOnce(Self) -> Checked<Self>) -> Checked<Self> {
        if applies { checks(self) } else { Ok(self) }
    }

    pub fn each(self, check: impl Fn(&Json<'_>) -> Checked) -> Checked {
        self.0.members().iter().try_for_each(|(key, value)| check(&Json::of(value)).map_err(|fault| fault.within(key)))
    }

    /// A member that has been checked to be a string.
    pub fn text(self, key: &str) -> String {
        self.0.get(key).text().unwrap_or_default().into_owned()
    }

    pub fn done(self) -> Checked {
        Ok(())
    }
}

pub fn any_object(value: &Json<'_>) -> Checked {
    ensure(matches!(value, Json::Object(_)), "an object")
}

pub fn object(checks: impl for<'j, 'a> Fn(Fields<'j, 'a>) -> Checked<Fields<'j, 'a>>) -> impl Fn(&Json<'_>) -> Checked {
    move |value| checks(Fields::of(value)?)?.done()
}

pub fn array(check: impl Fn(&Json<'_>) -> Checked) -> impl Fn(&Json<'_>) -> Checked {
    move |value| {
        let Json::Array(items) = value else { return ensure(false, "an array") };
        let check =
            |(n, item): (usize, &&str)| check(&Json::of(item)).map_err(|fault| fault.within(format_args!("[{n}]")));
        items.iter().enumerate().try_for_each(check)
    }
}

pub fn filled_array(check: impl Fn(&Json<'_>) -> Checked) -> impl Fn(&Json<'_>) -> Checked {
    let check = array(check);
    move |value| {
        check(value).and(ensure(!matches!(value, Json::Array(items) if items.is_empty()), "at least one item long"))
    }
}

pub fn or_null(check: impl Fn(&Json<'_>) -> Checked) -> impl Fn(&Json<'_>) -> Checked {
    move |value| if matches!(value, Json::Null) { Ok(()) } else { check(value) }
}

pub fn boolean(value: &Json<'_>) -> Checked {
    ensure(matches!(value, Json::Bool(_)), "true or false")
}

pub fn integer(value: &Json<'_>) -> Checked {
    ensure(matches!(value, Json::Number(digits) if !digits.contains(['.', 'e', 'E'])), "an integer")
}

pub fn text(value: &Json<'_>) -> Checked {
    text_that(value, |_| true, "a string")
}

pub fn text_that(value: &Json<'_>, passes: impl Fn(&str) -> bool, what: impl fmt::Display) -> Checked {
    ensure(matches!(value, Json::Text(text) if passes(text)), what)
}

pub fn one_of(choices: &[&str]) -> impl Fn(&Json<'_>) -> Checked {
    move |value| {
        text_that(value, |text| choices.contains(&text), fmt::from_fn(|f| write!(f, "one of {}", choices.join(", "))))
    }
}
