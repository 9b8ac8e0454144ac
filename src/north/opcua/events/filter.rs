//! Which events a client wants, and which of their fields (OPC UA Part 4, 7.7 and 7.22.3).

use std::cmp::Ordering;

use opcua::types::{
    AttributeId, BinaryEncodable, ContentFilterElement, ContentFilterElementResult,
    ContentFilterResult, ElementOperand, EventFilter, EventFilterResult, ExtensionObject,
    FilterOperator, LiteralOperand, SimpleAttributeOperand, StatusCode, Variant,
};

use super::Happening;
use crate::north::opcua::limits;
use crate::north::opcua::transport::codec;

pub struct Filter {
    select: Vec<Field>,
    elements: Vec<(FilterOperator, Vec<Operand>)>,
}

/// A field's name. No two of our event types share one, so it says all. `None` is always null.
struct Field(Option<String>);

enum Operand {
    Literal(Variant),
    Field(Field),
    Element(usize),
}

impl Filter {
    /// An error says which elements of the where clause are at fault.
    pub fn parse(asked: &EventFilter) -> Result<Self, EventFilterResult> {
        let select = asked.select_clauses.as_deref().unwrap_or_default();
        let clause = asked.where_clause.elements.as_deref().unwrap_or_default();
        let operands = clause
            .iter()
            .map(|each| each.filter_operands.as_ref().map_or(0, Vec::len).max(1));
        let all = clause
            .iter()
            .flat_map(|each| each.filter_operands.iter().flatten());
        let literals = all.filter_map(|operand| operand.inner_as::<LiteralOperand>());
        let context = codec::context();
        let bytes = literals.map(|literal| literal.value.byte_len(&context));
        if !(1..=limits::SELECT_CLAUSES).contains(&select.len())
            || operands.sum::<usize>() > limits::WHERE_OPERANDS
            || bytes.sum::<usize>() > limits::WHERE_LITERAL_BYTES
        {
            return Err(EventFilterResult::default());
        }
        let parse = |(place, element)| parse_element(element, place + 1..clause.len());
        let elements: Vec<_> = clause.iter().enumerate().map(parse).collect();
        if elements.iter().all(Result::is_ok) {
            return Ok(Self {
                select: select.iter().map(Field::parse).collect(),
                elements: elements.into_iter().flatten().collect(),
            });
        }
        let results = elements
            .into_iter()
            .map(|element| ContentFilterElementResult {
                status_code: element.err().unwrap_or(StatusCode::Good),
                ..Default::default()
            });
        Err(EventFilterResult {
            where_clause_result: ContentFilterResult {
                element_results: Some(results.collect()),
                element_diagnostic_infos: None,
            },
            ..Default::default()
        })
    }

    pub fn fields(&self, happening: &Happening) -> Vec<Variant> {
        self.select
            .iter()
            .map(|field| field.of(happening))
            .collect()
    }

    /// Elements refer only to later ones, so one pass from the end does it.
    pub fn passes(&self, happening: &Happening) -> bool {
        let mut results = vec![None; self.elements.len()];
        for (place, (operator, operands)) in self.elements.iter().enumerate().rev() {
            let values = operands.iter().map(|operand| match operand {
                Operand::Literal(value) => value.clone(),
                Operand::Field(field) => field.of(happening),
                Operand::Element(later) => Variant::from(results[*later]),
            });
            results[place] = apply(*operator, &Vec::from_iter(values), happening);
        }
        results.first().is_none_or(|root| *root == Some(true))
    }
}

impl Field {
    fn parse(asked: &SimpleAttributeOperand) -> Self {
        let name = match asked.browse_path.as_deref() {
            Some([only]) if asked.attribute_id == AttributeId::Value as u32 => {
                Some(only.name.as_ref())
            }
            _ => None,
        };
        Self(name.filter(|name| name.len() <= 32).map(str::to_owned))
    }

    fn of(&self, happening: &Happening) -> Variant {
        self.0
            .as_ref()
            .map_or(Variant::Empty, |name| happening.field(name))
    }
}

fn parse_element(
    element: &ContentFilterElement,
    later: std::ops::Range<usize>,
) -> Result<(FilterOperator, Vec<Operand>), StatusCode> {
    use FilterOperator::*;
    let operands = element.filter_operands.as_deref().unwrap_or_default();
    let counts = match element.filter_operator {
        IsNull | Not | OfType => 1..=1,
        Equals | GreaterThan | LessThan | GreaterThanOrEqual | LessThanOrEqual | And | Or => 2..=2,
        Between => 3..=3,
        InList => 2..=usize::MAX,
        _ => return Err(StatusCode::BadFilterOperatorUnsupported),
    };
    if !counts.contains(&operands.len()) {
        return Err(StatusCode::BadFilterOperandCountMismatch);
    }
    let parse = |operand: &ExtensionObject| {
        if let Some(LiteralOperand { value }) = operand.inner_as() {
            // No field is like these, and they take far more memory than bytes.
            use Variant::{Array, DataValue, DiagnosticInfo, ExtensionObject};
            let nests = matches!(
                value,
                Array(_)
                    | DataValue(_)
                    | DiagnosticInfo(_)
                    | ExtensionObject(_)
                    | Variant::Variant(_)
            );
            return (!nests).then(|| Operand::Literal(value.clone()));
        }
        if let Some(ElementOperand { index }) = operand.inner_as() {
            return Some(*index as usize)
                .filter(|index| later.contains(index))
                .map(Operand::Element);
        }
        operand.inner_as().map(Field::parse).map(Operand::Field)
    };
    let operands = operands.iter().map(parse).collect::<Option<_>>();
    Ok((
        element.filter_operator,
        operands.ok_or(StatusCode::BadFilterOperandInvalid)?,
    ))
}

/// `None` is the standard's third truth value, which a null operand gives.
fn apply(operator: FilterOperator, values: &[Variant], happening: &Happening) -> Option<bool> {
    use FilterOperator::*;
    let truth = |value: &Variant| match value {
        Variant::Boolean(truth) => Some(*truth),
        _ => None,
    };
    let equal = |a, b| compare(a, b).map_or(a == b, Ordering::is_eq);
    Some(match (operator, values) {
        (IsNull, [a]) => *a == Variant::Empty,
        (And | Or, [a, b]) => {
            let decisive = operator == Or;
            match [truth(a), truth(b)] {
                both if both.contains(&Some(decisive)) => decisive,
                [a, b] => a.and(b)?,
            }
        }
        (_, [Variant::Empty, ..]) => return None,
        (Not, [a]) => !truth(a)?,
        (OfType, [Variant::NodeId(kind)]) => happening.is_a(kind),
        (Equals | InList, [a, list @ ..]) => list.iter().any(|b| equal(a, b)),
        (GreaterThan, [a, b]) => compare(a, b)?.is_gt(),
        (LessThan, [a, b]) => compare(a, b)?.is_lt(),
        (GreaterThanOrEqual, [a, b]) => compare(a, b)?.is_ge(),
        (LessThanOrEqual, [a, b]) => compare(a, b)?.is_le(),
        (Between, [a, low, high]) => compare(a, low)?.is_ge() && compare(a, high)?.is_le(),
        _ => false,
    })
}

fn compare(a: &Variant, b: &Variant) -> Option<Ordering> {
    fn text(value: &Variant) -> Option<&str> {
        match value {
            Variant::String(text) => Some(text.as_ref()),
            Variant::LocalizedText(text) => Some(text.text.as_ref()),
            _ => None,
        }
    }
    match (a, b, text(a).zip(text(b))) {
        (_, _, Some((a, b))) => Some(a.cmp(b)),
        (Variant::DateTime(a), Variant::DateTime(b), _) => Some(a.cmp(b)),
        _ => a.as_f64()?.partial_cmp(&b.as_f64()?),
    }
}
