//! Makes passes, checks that each summary answers its pass, and counts what they cost.

use std::time::Instant;

use super::Rows;
use super::band::Band;
use super::frame::Frame;
use super::pass::{Arithmetic, BandRequest, GramRequest, Pass, Probe, RowLoss, SlopesRequest, SurveyRequest};
use super::summary::{GramSum, LossSums, Sums, SurveySums, mismatch};
use crate::error::Result;
use crate::work::{Stages, Work};

/// A point, and the sums of a loss there.
#[derive(Clone)]
pub(crate) struct Evaluated {
    pub x: Vec<f64>,
    pub loss: RowLoss,
    pub sums: LossSums,
    pub arithmetic: Arithmetic,
    /// No sum went through more additions in f64 than this.
    pub depth: usize,
}

/// A Gram matrix, with what it is of.
pub(crate) struct MeasuredGram {
    pub sum: GramSum,
    pub request: GramRequest,
    /// No row has more weight in it than it has curvature at any of these.
    pub probes: Vec<Probe>,
}

/// The result of a pass for slopes.
pub(crate) struct Slopes {
    /// One for each probe.
    pub points: Vec<Evaluated>,
    pub gram: Option<MeasuredGram>,
}

/// A band, with what it is of.
pub(crate) struct MeasuredBand {
    pub request: BandRequest,
    pub band: Band,
    /// No sum of losses went through more additions in f64 than this.
    pub depth: usize,
}

impl MeasuredBand {
    /// The point at which its losses were measured.
    pub fn x(&self) -> &[f64] {
        &self.request.points[self.request.points.len() - 1]
    }
}

pub(crate) struct Reader<R> {
    pub rows: R,
    pub passes: usize,
    pub work: Work,
    pub stages: Stages,
    /// The first GPU that worked.
    pub device: Option<String>,
    /// Why one had to give way to the CPU.
    pub fallback: Option<String>,
}

impl<R: Rows> Reader<R> {
    pub fn new(rows: R) -> Self {
        Reader {
            rows,
            passes: 0,
            work: Work::default(),
            stages: Stages::default(),
            device: None,
            fallback: None,
        }
    }

    /// Returns the sums and their depth.
    async fn pass(&mut self, pass: Pass) -> Result<(Sums, usize)> {
        let start = Instant::now();
        let summary = self.rows.pass(&pass).await?;
        let stage = match &pass {
            Pass::Slopes(_, request) if request.gram.is_some() => &mut self.stages.gram,
            _ if summary.work.host_passes == 0 => &mut self.stages.iterate,
            Pass::Survey(_) => &mut self.stages.prepare,
            Pass::Slopes(..) => &mut self.stages.certify,
            Pass::Band(..) => &mut self.stages.polish,
        };
        *stage += start.elapsed().as_secs_f64();
        self.passes += 1;
        self.work += summary.work;
        self.device = self.device.take().or(summary.device);
        self.fallback = self.fallback.take().or(summary.fallback);
        Ok((summary.sums, summary.depth))
    }

    pub(super) async fn survey(&mut self, request: SurveyRequest) -> Result<SurveySums> {
        match self.pass(Pass::Survey(request)).await? {
            (Sums::Survey(sums), _) => Ok(sums),
            _ => Err(mismatch()),
        }
    }

    pub async fn slopes(&mut self, frame: &Frame, request: SlopesRequest) -> Result<Slopes> {
        let (sums, depth) = self.pass(Pass::Slopes(frame.clone(), request.clone())).await?;
        let SlopesRequest { probes, arithmetic, gram: gram_request } = request;
        let Sums::Slopes(losses, gram_sum) = sums else { return Err(mismatch()) };
        if losses.len() != probes.len() || losses.iter().any(|sums| sums.gradient.len() != frame.scale.len())
        {
            return Err(mismatch());
        }
        let evaluated = |(probe, sums): (&Probe, LossSums)| Evaluated {
            x: probe.x.clone(),
            loss: probe.loss,
            sums,
            arithmetic,
            depth,
        };
        let points = probes.iter().zip(losses).map(evaluated).collect();
        let gram = gram_sum.zip(gram_request).map(|(sum, request)| MeasuredGram { sum, request, probes });
        Ok(Slopes { points, gram })
    }

    /// The same at one point, in plain f64.
    #[cfg(feature = "gpu")]
    pub async fn slopes_at(
        &mut self,
        frame: &Frame,
        probe: Probe,
        gram: Option<GramRequest>,
    ) -> Result<(Evaluated, Option<GramSum>)> {
        let request = SlopesRequest { probes: vec![probe], arithmetic: Arithmetic::Plain, gram };
        let mut slopes = self.slopes(frame, request).await?;
        Ok((slopes.points.remove(0), slopes.gram.map(|gram| gram.sum)))
    }

    pub async fn band(&mut self, frame: &Frame, request: BandRequest) -> Result<MeasuredBand> {
        match self.pass(Pass::Band(frame.clone(), request.clone())).await? {
            (Sums::Band(band), depth) if band.columns() == frame.features() => {
                Ok(MeasuredBand { request, band: *band, depth })
            }
            _ => Err(mismatch()),
        }
    }
}
