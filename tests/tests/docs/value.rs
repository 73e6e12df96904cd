//! Works out a constant from its source, since most are private to their crates, and writes it as people do.

use std::collections::HashMap;
use std::fmt;

use syn::{BinOp, Expr, ExprLit, Lit, UnOp};

#[derive(Clone, Copy)]
pub enum Unit {
    Count,
    /// What was written with `<< 10`, `<< 20` or `<< 30`.
    Bytes,
    Seconds,
}

#[derive(Clone, Copy)]
pub struct Number(f64, Unit);

pub enum Value {
    Number(Number),
    Rate { count: Number, period: Number, burst: Number },
    List(Vec<Value>),
}

type Scope<'a> = HashMap<String, &'a Expr>;

impl Value {
    pub fn of(expr: &Expr, scope: &Scope) -> Option<Self> {
        let plain = |value| Some(Self::Number(Number(value, Unit::Count)));
        match expr {
            Expr::Lit(ExprLit { lit: Lit::Int(number), .. }) => plain(number.base10_parse().ok()?),
            Expr::Lit(ExprLit { lit: Lit::Float(number), .. }) => plain(number.base10_parse().ok()?),
            Expr::Unary(unary) if matches!(unary.op, UnOp::Neg(_)) => plain(-number(&unary.expr, scope)?.0),
            Expr::Paren(inner) => Self::of(&inner.expr, scope),
            Expr::Cast(inner) => Self::of(&inner.expr, scope),
            Expr::Array(list) => list.elems.iter().map(|e| Self::of(e, scope)).collect::<Option<_>>().map(Self::List),
            Expr::Path(name) => Self::of(scope.get(&name.path.segments.last()?.ident.to_string())?, scope),
            Expr::Binary(binary) => {
                let (Number(a, unit), Number(b, other)) = (number(&binary.left, scope)?, number(&binary.right, scope)?);
                let unit = if matches!(unit, Unit::Count) { other } else { unit };
                Some(Self::Number(match binary.op {
                    BinOp::Add(_) => Number(a + b, unit),
                    BinOp::Sub(_) => Number(a - b, unit),
                    BinOp::Mul(_) => Number(a * b, unit),
                    BinOp::Div(_) => Number((a / b).floor(), unit),
                    BinOp::Shl(_) => Number(a * b.exp2(), if b % 10.0 == 0.0 { Unit::Bytes } else { unit }),
                    _ => return None,
                }))
            }
            Expr::Call(call) => {
                let Expr::Path(function) = &*call.func else { return None };
                let arguments: Vec<_> = call.args.iter().map(|e| number(e, scope)).collect::<Option<_>>()?;
                let seconds = |value| Number(value, Unit::Seconds);
                Some(match (function.path.segments.last()?.ident.to_string().as_str(), &arguments[..]) {
                    ("from_millis", [time]) => Self::Number(seconds(time.0 / 1000.0)),
                    ("from_secs", [time]) => Self::Number(seconds(time.0)),
                    ("from_mins", [time]) => Self::Number(seconds(time.0 * 60.0)),
                    ("from_hours", [time]) => Self::Number(seconds(time.0 * 3600.0)),
                    ("new", &[count, period]) => Self::Rate { count, period, burst: count },
                    ("per_second", &[count, burst]) => Self::Rate { count, period: seconds(1.0), burst },
                    ("every", &[period, burst]) => Self::Rate { count: Number(1.0, Unit::Count), period, burst },
                    _ => return None,
                })
            }
            _ => None,
        }
    }
}

fn number(expr: &Expr, scope: &Scope) -> Option<Number> {
    if let Value::Number(number) = Value::of(expr, scope)? { Some(number) } else { None }
}

impl fmt::Display for Number {
    /// In the largest unit that leaves a whole number.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units: &[(f64, &str)] = match self.1 {
            Unit::Count => &[],
            Unit::Bytes => &[(30f64.exp2(), " GiB"), (20f64.exp2(), " MiB"), (1024.0, " KiB"), (1.0, " B")],
            Unit::Seconds => &[(86_400.0, " d"), (3600.0, " h"), (60.0, " min"), (1.0, " s"), (0.001, " ms")],
        };
        let whole = units.iter().find(|(size, _)| self.0 >= *size && (self.0 % size == 0.0 || *size < 1.0));
        let (value, unit) = whole.map_or((self.0, ""), |(size, unit)| ((self.0 / size).round(), unit));
        let mut digits = value.to_string();
        let mut end = digits.find('.').unwrap_or(digits.len());
        while end > 3 + usize::from(value < 0.0) {
            end -= 3;
            digits.insert(end, ',');
        }
        write!(f, "{digits}{unit}")
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Rate { count, period, burst } if count.0 == burst.0 => write!(f, "{count} in {period}"),
            Self::Rate { count, period, burst } => write!(f, "{burst} at once, then {count} in {period}"),
            Self::List(values) => f.write_str(&values.iter().map(Self::to_string).collect::<Vec<_>>().join(", ")),
        }
    }
}

#[test]
fn values_are_written_as_people_do() {
    let unit = syn::parse_str("1 << 10").unwrap();
    for (source, written) in [
        ("32 * 1024", "32,768"),
        ("1 << 16", "65,536"),
        ("-500.0", "-500"),
        ("3 * KIB as u64 / 2", "1,536 B"),
        ("(255 << 20) + 1024 * KIB", "256 MiB"),
        ("Duration::from_secs(90 * 60)", "90 min"),
        ("[Duration::from_millis(1500), Duration::from_hours(48)]", "1,500 ms, 2 d"),
        ("Rate::every(Duration::from_secs(15), 8)", "8 at once, then 1 in 15 s"),
        ("Rate::new(10, Duration::from_secs(60))", "10 in 1 min"),
    ] {
        let value = Value::of(&syn::parse_str(source).unwrap(), &[("KIB".into(), &unit)].into());
        assert_eq!(value.unwrap().to_string(), written);
    }
}
