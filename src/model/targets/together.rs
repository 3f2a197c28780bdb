//! Some targets' courses on one design: on the device if there is one, and then on the host for any that it has left.

use std::time::Instant;

use super::course::Course;
#[cfg(feature = "gpu")]
use super::device::OnDevice;
use super::host;
use super::route::Call;
#[cfg(feature = "gpu")]
use crate::backend::Backend;
use crate::certificate::targets::TargetProver;
use crate::error::Result;
use crate::problem::targets::SharedDesign;

pub(super) struct Together<'d> {
    /// `None` if the targets do not go together, or the watch has stopped them.
    prover: Option<TargetProver<'d>>,
    /// Once it has been used.
    #[cfg(feature = "gpu")]
    device: Option<OnDevice>,
}

impl<'d> Together<'d> {
    pub fn new(design: Option<&'d SharedDesign>, call: &Call) -> Self {
        Together {
            prover: design
                .and_then(|design| TargetProver::new(design, call.settings.tolerance, &call.watch).ok()),
            #[cfg(feature = "gpu")]
            device: None,
        }
    }

    /// The courses are those of consecutive targets.
    pub fn follow(&mut self, courses: &mut [impl Course], call: &mut Call) -> Result<()> {
        #[cfg(feature = "gpu")]
        if let Some(prover) = &self.prover
            && let Some(backend) = call.backend.clone()
            && let Some(gpu) = backend.gpus().first()
        {
            match pollster::block_on(OnDevice::follow(&mut self.device, gpu, prover, courses, call)) {
                Ok(()) => {
                    call.account.device = gpu.device().map(String::from);
                    call.handed_over += courses.iter().filter(|course| course.next().is_some()).count();
                }
                Err(error) => {
                    self.device = None;
                    call.fall_back(error)?;
                }
            }
        }
        self.follow_on_host(courses, call);
        Ok(())
    }

    pub fn follow_on_host(&self, courses: &mut [impl Course], call: &mut Call) {
        let Some(prover) = &self.prover else { return };
        let start = Instant::now();
        call.account.work.host_passes += host::follow(prover, courses, call);
        let is_finish = call.account.device.is_some();
        call.account.charge(
            start,
            if is_finish { |stages| &mut stages.polish } else { |stages| &mut stages.iterate },
        );
    }
}
