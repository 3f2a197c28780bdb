//! A case's objective in the double-double arithmetic of the `qd` crate, which shares no code with the library's.

use qd::Quad;
use splitfit::Loss;

use crate::support::{Case, Penalty};

fn quad(value: f64) -> Quad {
    Quad::from_f64(value)
}

fn sum(terms: impl Iterator<Item = Quad>) -> Quad {
    terms.fold(Quad::ZERO, Quad::add_accurate)
}

fn dot(row: impl Iterator<Item = f64>, x: &[f64]) -> Quad {
    sum(row.zip(x).filter(|(a, x)| *a != 0.0 && **x != 0.0).map(|(a, &x)| quad(a) * quad(x)))
}

fn exp(u: Quad) -> Quad {
    if u.0.abs() < 600.0 { u.exp() } else { quad(u.0.min(650.0).exp()) }
}

fn steps(values: &[Quad]) -> Vec<Quad> {
    values.windows(2).map(|pair| pair[1].sub_accurate(pair[0])).collect()
}

fn one_norm(values: &[Quad]) -> Quad {
    sum(values.iter().map(|value| value.abs()))
}

impl Case {
    pub fn exact_residual(&self, x: &[f64], intercept: f64) -> Vec<Quad> {
        let residual = |i: usize| {
            sum([quad(self.target(i)), quad(-intercept), -dot(self.a.row(i).iter().copied(), x)].into_iter())
        };
        (0..self.b.len()).map(residual).collect()
    }

    fn exact_loss(&self, b: f64, r: Quad) -> Quad {
        match self.loss {
            _ if matches!(self.penalty, Penalty::Pursuit(_)) => Quad::ZERO,
            Loss::Huber { delta } if r.0.abs() > delta => quad(delta) * (r.abs() - quad(delta / 2.0)),
            Loss::Squared | Loss::Huber { .. } => r * r * quad(0.5),
            Loss::Absolute => r.abs(),
            Loss::Logistic => {
                let (u, odds) = (r * quad(2.0 * b - 1.0), exp(-r.abs()));
                let rest = if odds.0 < 1e-16 {
                    odds - odds * odds * quad(0.5)
                } else {
                    Quad::ONE.add_accurate(odds).ln()
                };
                if u.0 > 0.0 { u + rest } else { rest }
            }
            Loss::Poisson if b == 0.0 => exp(-r),
            Loss::Poisson => sum([exp(-r), quad(-b), quad(b) * r.add_accurate(quad(b).ln())].into_iter()),
            Loss::Quantile { tau } => r * (quad(tau) - quad(f64::from(r.0 < 0.0))),
            other => panic!("{other:?} has no fixed value"),
        }
    }

    fn exact_penalty(&self, plain: &[f64]) -> Quad {
        let (x, lambda): (Vec<Quad>, _) = (plain.iter().copied().map(quad).collect(), quad(self.lambda));
        let ridge = quad(self.ridge / 2.0) * sum(x.iter().map(|&x| x * x));
        ridge
            + match &self.penalty {
                Penalty::None => Quad::ZERO,
                Penalty::Pursuit(_) => one_norm(&x),
                Penalty::Lasso => lambda * one_norm(&x),
                Penalty::Weighted(factors) => {
                    lambda * dot(factors.iter().copied(), &plain.iter().map(|x| x.abs()).collect::<Vec<_>>())
                }
                Penalty::Groups(_) | Penalty::GroupsOf(..) => {
                    let squares = self.groups().into_iter().map(|group| {
                        let products = group.row_iter().map(|row| dot(row.iter().copied(), plain));
                        quad(group.nrows() as f64) * sum(products.map(|t| t * t))
                    });
                    lambda * sum(squares.filter(|square| square.0 > 0.0).map(Quad::sqrt))
                }
                Penalty::Fusion => lambda * one_norm(&steps(&x)),
                Penalty::Fused(fusion) => lambda * one_norm(&x) + quad(*fusion) * one_norm(&steps(&x)),
                Penalty::General(f) => {
                    lambda * sum(f.row_iter().map(|row| dot(row.iter().copied(), plain).abs()))
                }
                Penalty::Trend { order, positions: t } => {
                    let divided = |differences: Vec<Quad>, k: usize| {
                        let slope = |(i, &d): (usize, &Quad)| {
                            d * quad(k as f64) / quad(t[i + k]).sub_accurate(quad(t[i]))
                        };
                        steps(&differences.iter().enumerate().map(slope).collect::<Vec<_>>())
                    };
                    lambda * one_norm(&(1..=*order).fold(steps(&x), divided))
                }
            }
    }

    /// With residuals cut to the size `cap`. It is infinite if x breaks a constraint.
    pub fn exact_objective(&self, x: &[f64], intercept: f64, cap: f64) -> Quad {
        let r = self.exact_residual(x, intercept);
        let length =
            |values: &mut dyn Iterator<Item = f64>| values.map(|value| value * value).sum::<f64>().sqrt();
        let missed = |sigma: f64| {
            length(&mut r.iter().map(|r| r.0)) > sigma + 1e-8 * length(&mut self.b.iter().copied())
        };
        let broken = (0..x.len()).any(|j| x[j] < self.interval(j)[0] || x[j] > self.interval(j)[1]);
        if broken
            || matches!(self.penalty, Penalty::Pursuit(sigma) if missed(sigma))
            || x.iter().any(|x| !x.is_finite())
        {
            return Quad::INFINITY;
        }
        let capped = |r: Quad| if r.0.abs() > cap { quad(cap.copysign(r.0)) } else { r };
        sum(r
            .iter()
            .enumerate()
            .filter(|(i, _)| self.weight(*i) > 0.0)
            .map(|(i, &r)| quad(self.weight(i)) * self.exact_loss(self.b[i], capped(r))))
            + self.exact_penalty(x)
    }

    /// Infinite if x breaks a constraint.
    pub fn objective(&self, x: &[f64], intercept: f64) -> f64 {
        self.exact_objective(x, intercept, f64::INFINITY).0
    }
}
