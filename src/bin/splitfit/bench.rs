pub fn run(_: &crate::args::Place, _: Option<f64>, _: bool) -> crate::failure::Result<bool> { todo!() }
