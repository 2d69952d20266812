//! Calls of the functions that a program has registered.

use arrow::array::Array;
use floodmark_dataflow::time::Zone;
use floodmark_dataflow::{Error, Result};

use super::Call;
use crate::ScalarFunction;
use crate::expr::{Expr, Purity};
use crate::types::Type;

pub(crate) fn call_user_function(function: &ScalarFunction, args: Vec<Expr>, zone: Zone) -> Result<Expr> {
    let name = function.name.clone();
    let sql_type = |data_type| {
        let found = Type::of_arrow(data_type).filter(|ty| ty.arrow().equals_datatype(data_type));
        found.ok_or_else(|| Error::new(format!("the function {name} declares the type {data_type}, which SQL lacks")))
    };
    let params = function.arguments.iter().map(sql_type).collect::<Result<Vec<_>>>()?;
    let result = sql_type(&function.result)?;
    // Nothing is known of its purity, so it runs once for each row and never while planning.
    let call = Call::new(&name, args, zone).with_purity(Purity::Volatile);
    if call.args.len() != params.len() || !call.args.iter().zip(&params).all(|(arg, ty)| arg.ty().is_assignable_to(ty))
    {
        return Err(call.mismatch(&format!("({})", params.iter().map(Type::to_string).collect::<Vec<_>>().join(", "))));
    }
    let (body, declared) = (function.call.clone(), function.arguments.clone());
    params.iter().enumerate().try_fold(call, |call, (arg, ty)| call.cast(arg, ty))?.kernel(result, move |args, ty| {
        // These casts only rename the fields of nested types.
        let column = |(arg, data_type)| Ok(arrow::compute::cast(&args.array(arg)?, data_type)?);
        let columns = declared.iter().enumerate().map(column).collect::<Result<Vec<_>>>()?;
        let values = body(&columns, args.rows).map_err(|error| error.context(&name))?;
        if values.len() != args.rows || !values.data_type().equals_datatype(&ty.arrow()) {
            let given = format!("{} values of type {}", values.len(), values.data_type());
            return Err(Error::new(format!("the function {name} gave {given} for {} rows of {ty}", args.rows)));
        }
        Ok(arrow::compute::cast(&values, &ty.arrow())?)
    })
}
