//! Reads the Resource Query Language, in its normalised form: `and(eq(format,x),in(tags.studio,(A,B)))`.

use std::cmp::Ordering;

use regex_lite::RegexBuilder;

use super::encoding::percent_decode;
use super::error::{QueryError, bad_parameter};
use super::filter::{Comparison, Filter, Literal, MAX_TERMS};

/// The most values and calls in all the RQL of one query.
const MAX_RQL_TERMS: usize = 4 * MAX_TERMS;
const MAX_DEPTH: usize = 16;
const MAX_PATTERN_BYTES: usize = 16 * 1024;

/// A node of the syntax tree. A list in brackets is a call whose name is empty.
enum Term<'a> {
    Value(&'a str),
    Call(&'a str, Vec<Self>),
}

/// Reads the `query.rql` parameters of one query. Its limits apply to all of them together.
#[derive(Default)]
pub struct Parser {
    term_count: usize,
    /// The keys that `select` has named.
    pub selected: Vec<String>,
}

fn malformed(advice: &str) -> QueryError {
    bad_parameter("query.rql", advice)
}

impl Parser {
    /// Reads one parameter, and returns the filters that a resource must all pass.
    pub fn parse(&mut self, mut text: &str) -> Result<Vec<Filter>, QueryError> {
        let terms = self.terms(&mut text, 0)?;
        if !text.is_empty() {
            return Err(malformed("has text after its last bracket; percent-encode brackets in values"));
        }
        self.filters(&terms)
    }

    /// Reads terms with commas between them, up to a closing bracket or the end.
    fn terms<'a>(&mut self, rest: &mut &'a str, depth: usize) -> Result<Vec<Term<'a>>, QueryError> {
        let mut terms = Vec::new();
        if rest.is_empty() || rest.starts_with(')') {
            return Ok(terms);
        }
        loop {
            self.term_count += 1;
            if depth > MAX_DEPTH || self.term_count > MAX_RQL_TERMS {
                return Err(malformed(&format!("may have at most {MAX_RQL_TERMS} terms, {MAX_DEPTH} deep")));
            }
            let token_len = rest.find(['(', ')', ',']).unwrap_or(rest.len());
            let (token, after) = rest.split_at(token_len);
            *rest = after;
            if consume(rest, '(') {
                terms.push(Term::Call(token.trim(), self.terms(rest, depth + 1)?));
                if !consume(rest, ')') {
                    return Err(malformed("lacks a closing bracket"));
                }
            } else {
                terms.push(Term::Value(token));
            }
            if !consume(rest, ',') {
                return Ok(terms);
            }
        }
    }

    fn filters(&mut self, terms: &[Term<'_>]) -> Result<Vec<Filter>, QueryError> {
        terms.iter().map(|term| self.filter(term)).collect()
    }

    fn filter(&mut self, term: &Term<'_>) -> Result<Filter, QueryError> {
        let Term::Call(operator, arguments) = term else {
            return Err(malformed("must be in the normalised form, such as eq(label,Camera%201)"));
        };
        let not = |filter| Filter::Not(Box::new(filter));
        let ordered =
            |is_wanted| compare(operator, arguments, |value| Ok(Comparison::Ordered(literal(value)?, is_wanted)));
        Ok(match *operator {
            "and" | "" => Filter::All(self.filters(arguments)?),
            "or" => Filter::Any(self.filters(arguments)?),
            "not" => not(Filter::All(self.filters(arguments)?)),
            "eq" | "in" | "contains" => compare(operator, arguments, any_of)?,
            "ne" | "out" | "excludes" => not(compare(operator, arguments, any_of)?),
            "gt" => ordered(Ordering::is_gt)?,
            "ge" => ordered(Ordering::is_ge)?,
            "lt" => ordered(Ordering::is_lt)?,
            "le" => ordered(Ordering::is_le)?,
            "matches" => match &arguments[..] {
                [key_and_pattern @ .., Term::Value("i")] if key_and_pattern.len() == 2 => {
                    compare(operator, key_and_pattern, |value| pattern(value, true))?
                }
                _ => compare(operator, arguments, |value| pattern(value, false))?,
            },
            "select" => {
                for key in arguments {
                    self.selected.push(path(key)?);
                }
                self.selected.sort();
                self.selected.dedup();
                Filter::All(Vec::new())
            }
            _ => return Err(QueryError::Unsupported(format!("the RQL operator {operator:.40}"))),
        })
    }
}

/// Removes `sign` from the start of `rest`, and says whether it was there.
fn consume(rest: &mut &str, sign: char) -> bool {
    let Some(after) = rest.strip_prefix(sign) else { return false };
    *rest = after;
    true
}

/// The filter for an operator whose arguments are a key and a value.
fn compare(
    operator: &str,
    arguments: &[Term<'_>],
    comparison: impl Fn(&Term<'_>) -> Result<Comparison, QueryError>,
) -> Result<Filter, QueryError> {
    let [key, value] = arguments else { return Err(malformed(&format!("must give {operator} a key and a value"))) };
    Ok(Filter::Compare(path(key)?, comparison(value)?))
}

/// Reads a dotted path, written as `a.b` or as the list `(a,b)`.
fn path(term: &Term<'_>) -> Result<String, QueryError> {
    match term {
        Term::Call("", steps) => Ok(steps.iter().map(path).collect::<Result<Vec<_>, _>>()?.join(".")),
        _ => Ok(literal(term)?.text),
    }
}

/// Reads one value, or a list of values.
fn any_of(term: &Term<'_>) -> Result<Comparison, QueryError> {
    let values = if let Term::Call("", values) = term { values } else { std::slice::from_ref(term) };
    values.iter().map(literal).collect::<Result<_, _>>().map(Comparison::AnyOf)
}

fn pattern(term: &Term<'_>, ignores_case: bool) -> Result<Comparison, QueryError> {
    let built =
        RegexBuilder::new(&literal(term)?.text).case_insensitive(ignores_case).size_limit(MAX_PATTERN_BYTES).build();
    built.map(Comparison::Pattern).map_err(|error| malformed(&format!("has a bad pattern: {error}")))
}

/// Reads a value, which may start with a type such as `string:`. Any other prefix is part of the value, because people
/// leave the colons of a URN unencoded.
fn literal(term: &Term<'_>) -> Result<Literal, QueryError> {
    let text = match term {
        Term::Value(text) => text,
        Term::Call("", _) => return Err(malformed("has a list where one value belongs")),
        Term::Call(name, _) => return Err(QueryError::Unsupported(format!("{name:.40}() as an RQL value"))),
    };
    Ok(match text.split_once(':') {
        Some(("string" | "version", value)) => {
            Literal { may_be_other: false, ..Literal::untyped(percent_decode(value)) }
        }
        Some(("number" | "boolean", value)) => {
            Literal { may_be_text: false, ..Literal::untyped(percent_decode(value)) }
        }
        _ => Literal::untyped(percent_decode(text)),
    })
}
