//! The building blocks of the rules. A check takes a value, and passes it or says what is wrong.

use std::fmt;

use crate::json::Json;

/// What is wrong with a JSON document, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Invalid {
    path: String,
    problem: String,
}

impl Invalid {
    /// `problem` completes a sentence that starts with the path of the value, such as "must be a string".
    pub(crate) fn new(problem: impl Into<String>) -> Self {
        Self { path: String::new(), problem: problem.into() }
    }

    /// The same error, with `key` put in front of its path.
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

/// The result of a check.
pub type Checked<T = ()> = Result<T, Invalid>;

/// Fails with "must be `what`" unless the condition holds.
pub fn ensure(holds: bool, what: impl fmt::Display) -> Checked {
    if holds { Ok(()) } else { Err(Invalid::new(format!("must be {what}"))) }
}

/// The members of an object. Keys that no check names may hold anything.
#[derive(Clone, Copy)]
pub struct Fields<'j, 'a>(&'j Json<'a>);

impl<'j, 'a> Fields<'j, 'a> {
    /// Checks that the value is an object, and starts a chain of checks on its members.
    pub fn of(value: &'j Json<'a>) -> Checked<Self> {
        any_object(value)?;
        Ok(Self(value))
    }

    /// Checks a member, if the object has it.
    pub fn optional(self, key: &str, check: impl Fn(&Json<'_>) -> Checked) -> Checked<Self> {
        if let Some(value) = self.0.raw(key) {
            check(&Json::of(value)).map_err(|invalid| invalid.within(key))?;
        }
        Ok(self)
    }

    /// Checks a member that the object must have.
    pub fn required(self, key: &str, check: impl Fn(&Json<'_>) -> Checked) -> Checked<Self> {
        if self.0.raw(key).is_none() {
            return Err(Invalid::new("is missing").within(key));
        }
        self.optional(key, check)
    }

    /// Runs `checks` only if `applies` is true.
    pub fn when(self, applies: bool, checks: impl FnOnce(Self) -> Checked<Self>) -> Checked<Self> {
        if applies { checks(self) } else { Ok(self) }
    }

    /// Checks every member, whatever its key.
    pub fn each(self, check: impl Fn(&Json<'_>) -> Checked) -> Checked {
        for (key, value) in self.0.members() {
            check(&Json::of(value)).map_err(|invalid| invalid.within(key))?;
        }
        Ok(())
    }

    /// The value of a member that has been checked to be a string.
    pub fn text(self, key: &str) -> String {
        self.0.get(key).text().unwrap_or_default().into_owned()
    }

    /// Ends a chain of checks.
    pub fn done(self) -> Checked {
        Ok(())
    }
}

pub fn any_object(value: &Json<'_>) -> Checked {
    ensure(matches!(value, Json::Object(_)), "an object")
}

/// An object whose members pass `checks`.
pub fn object(checks: impl for<'j, 'a> Fn(Fields<'j, 'a>) -> Checked<Fields<'j, 'a>>) -> impl Fn(&Json<'_>) -> Checked {
    move |value| checks(Fields::of(value)?)?.done()
}

/// An array whose items all pass `check`.
pub fn array(check: impl Fn(&Json<'_>) -> Checked) -> impl Fn(&Json<'_>) -> Checked {
    move |value| {
        let Json::Array(items) = value else { return ensure(false, "an array") };
        for (n, item) in items.iter().enumerate() {
            check(&Json::of(item)).map_err(|invalid| invalid.within(format_args!("[{n}]")))?;
        }
        Ok(())
    }
}

pub fn non_empty_array(check: impl Fn(&Json<'_>) -> Checked) -> impl Fn(&Json<'_>) -> Checked {
    let check = array(check);
    move |value| {
        check(value)?;
        ensure(!matches!(value, Json::Array(items) if items.is_empty()), "at least one item long")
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

/// A string that `passes` accepts. The error says that it must be `what`.
pub fn text_that(value: &Json<'_>, passes: impl Fn(&str) -> bool, what: impl fmt::Display) -> Checked {
    ensure(matches!(value, Json::Text(text) if passes(text)), what)
}

pub fn one_of(choices: &[&str]) -> impl Fn(&Json<'_>) -> Checked {
    move |value| {
        let what = fmt::from_fn(|f| write!(f, "one of {}", choices.join(", ")));
        text_that(value, |text| choices.contains(&text), what)
    }
}
