//! A Euclidean norm in the interior-point method: a second-order cone with Nesterov–Todd scaling, in double-double.
//!
//! The points s = (s₀, y) and z = (z₀, −t) both lie in the cone v₀ ≥ ‖v₁‖, and the central path is s ∘ z = μe.
//! The formulas are those of Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).

use crate::matrix::Double;

type Vector = Vec<Double>;

/// Which point has the radius as its first entry.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// radius·‖t‖, so s₀ is fixed.
    Group,
    /// ‖t‖ ≤ radius, so z₀ is.
    Ball,
}

pub(super) struct Cone {
    kind: Kind,
    s: Vector,
    z: Vector,
    /// The scaling W, for which Wz = W⁻¹s, is η times the hyperbolic rotation that takes e to w.
    eta: Double,
    w: Vector,
    /// The predictor's (W⁻¹ds) ∘ (W·dz).
    second_order: Vector,
    ds: Vector,
    dz: Vector,
}

/// a + factor·b
fn combine(a: &[Double], factor: Double, b: &[Double]) -> Vector {
    a.iter().zip(b).map(|(&a, &b)| a + factor * b).collect()
}

fn times(factor: Double, v: &[Double]) -> Vector {
    v.iter().map(|&v| factor * v).collect()
}

/// (v₀, v₁)
fn join(first: Double, rest: Vector) -> Vector {
    [first].into_iter().chain(rest).collect()
}

/// a₀b₀ − a₁ᵀb₁
fn hyperbolic(a: &[Double], b: &[Double]) -> Double {
    a[0] * b[0] - Double::dot(&a[1..], &b[1..])
}

/// v as a length times a point of the unit hyperboloid.
fn normalized(v: &[Double]) -> (Double, Vector) {
    let length = hyperbolic(v, v).sqrt();
    (length, times(Double::ONE / length, v))
}

/// The hyperbolic rotation that takes e to w, or its inverse if `sign` is −1.
fn rotate(w: &[Double], sign: f64, v: &[Double]) -> Vector {
    let along = Double::dot(&w[1..], &v[1..]) * sign;
    let first = w[0] * v[0] + along;
    let share = (v[0] + along / (w[0] + 1.0)) * sign;
    join(first, combine(&v[1..], share, &w[1..]))
}

/// a ∘ b
fn jordan(a: &[Double], b: &[Double]) -> Vector {
    join(Double::dot(a, b), combine(&times(a[0], &b[1..]), b[0], &a[1..]))
}

/// The q for which a ∘ q = r.
fn divide(a: &[Double], r: &[Double]) -> Vector {
    let first = hyperbolic(a, r) / hyperbolic(a, a);
    join(first, times(Double::ONE / a[0], &combine(&r[1..], -first, &a[1..])))
}

/// The reciprocal of the step along dv from v to the boundary, or a number below 0 if there is none.
fn steepness(v: &[Double], dv: &[Double]) -> f64 {
    let (length, unit) = normalized(v);
    let turned = rotate(&unit, -1.0, dv);
    ((Double::dot(&turned[1..], &turned[1..]).sqrt() - turned[0]) / length).head
}

impl Cone {
    /// The point of the central path at which y = 0 and t = 0.
    pub fn new(kind: Kind, rows: usize, radius: f64, mu: f64) -> Self {
        let axis = |first: f64| join(first.into(), vec![Double::ZERO; rows]);
        let (s0, z0) = match kind {
            Kind::Group => (radius, mu / radius),
            Kind::Ball => (mu / radius, radius),
        };
        Cone {
            kind,
            s: axis(s0),
            z: axis(z0),
            eta: Double::ONE,
            w: axis(1.0),
            second_order: axis(0.0),
            ds: axis(0.0),
            dz: axis(0.0),
        }
    }

    pub fn rows(&self) -> usize {
        self.s.len() - 1
    }

    pub fn complementarity(&self) -> f64 {
        Double::dot(&self.s, &self.z).head
    }

    /// Fits the scaling to the point. Returns D in dy = D·(K·dx + r) as (d, c, u), where D = d·(I + c·uuᵀ)².
    pub fn scale(&mut self) -> (f64, Double, &[Double]) {
        let (s_length, s) = normalized(&self.s);
        let (z_length, z) = normalized(&self.z);
        let mean = join(s[0] + z[0], combine(&s[1..], -Double::ONE, &z[1..]));
        let mean_length = ((Double::dot(&s, &z) + 1.0) * 2.0).sqrt();
        self.w = times(Double::ONE / mean_length, &mean);
        // η² is made exact in f64, as the weight of rows.
        let weight = (s_length / z_length).head;
        self.eta = Double::from(weight).sqrt();
        let root = (Double::dot(&self.w[1..], &self.w[1..]) * 2.0 + 1.0).sqrt();
        let stretch = Double::from(2.0) / (root + 1.0);
        let c = match self.kind {
            Kind::Group => -stretch / root,
            Kind::Ball => stretch,
        };
        (weight, c, &self.w[1..])
    }

    fn scaled(&self, v: &[Double]) -> Vector {
        times(self.eta, &rotate(&self.w, 1.0, v))
    }

    fn unscaled(&self, v: &[Double]) -> Vector {
        times(Double::ONE / self.eta, &rotate(&self.w, -1.0, v))
    }

    /// Newton's direction towards μ = `target`, if the products were to become t. Returns dy.
    pub fn respond(&mut self, t: &[Double], target: f64) -> &[Double] {
        // The linearized central path is W⁻¹ds + W·dz = q.
        let minus = -Double::ONE;
        let lambda = self.scaled(&self.z);
        let mut wanted = times(minus, &self.second_order);
        wanted[0] += target;
        let q = combine(&divide(&lambda, &wanted), minus, &lambda);
        self.dz = join(Double::ZERO, t.iter().zip(&self.z[1..]).map(|(&t, &z)| -(t + z)).collect());
        self.ds = self.scaled(&combine(&q, minus, &self.scaled(&self.dz)));
        if self.kind == Kind::Group {
            // z₀ moves so that s₀ need not, along the first column of W² = η²·(2wwᵀ − J).
            let eta_squared = self.eta * self.eta;
            let mut column = times(self.w[0] * 2.0, &self.w);
            column[0] -= 1.0;
            self.dz[0] = self.ds[0] / (eta_squared * column[0]);
            self.ds = join(Double::ZERO, combine(&self.ds[1..], -eta_squared * self.dz[0], &column[1..]));
        }
        &self.ds[1..]
    }

    /// The reciprocal of the step to the boundary along the latest direction.
    pub fn steepness(&self) -> f64 {
        steepness(&self.s, &self.ds).max(steepness(&self.z, &self.dz))
    }

    /// Keeps the direction's second-order term, and returns the complementarity after a step along it.
    pub fn predict(&mut self, alpha: f64) -> f64 {
        let alpha = Double::from(alpha);
        self.second_order = times(alpha, &jordan(&self.unscaled(&self.ds), &self.scaled(&self.dz)));
        let s = combine(&self.s, alpha, &self.ds);
        let z = combine(&self.z, alpha, &self.dz);
        Double::dot(&s, &z).head
    }

    pub fn advance(&mut self, alpha: f64) {
        self.s = combine(&self.s, alpha.into(), &self.ds);
        self.z = combine(&self.z, alpha.into(), &self.dz);
        self.second_order.fill(Double::ZERO);
    }
}
