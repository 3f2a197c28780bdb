//! How a matrix becomes a device's data.

use super::data::DeviceData;
use super::trial::test_device;
use crate::backend::gpu::exact::{Allocation, Format};
use crate::backend::{Backend, Limits};
use crate::error::Result;
use crate::matrix::Matrix;
use crate::settings::Settings;
use crate::watch::Watch;
use crate::work::Work;

impl DeviceData {
    /// Tests the backend's devices, and sends them a matrix. `None` if there are none, they cannot hold it, or the watch stops it.
    pub async fn upload(
        backend: &dyn Backend,
        a: &Matrix<'_>,
        settings: &Settings,
        watch: &Watch,
        work: &mut Work,
    ) -> Result<Option<Self>> {
        let limits = Limits { buffer: settings.max_buffer_bytes, memory: settings.device_memory };
        let Some(name) = backend.device() else { return Ok(None) };
        let Some(allocation) = Allocation::new(backend.gpus(), a, limits)? else { return Ok(None) };
        for gpu in backend.gpus() {
            if watch.look().is_err() {
                return Ok(None);
            }
            test_device(gpu, Format::of(a)).await?;
        }
        Ok(allocation.fill(watch, work).await?.map(|matrices| DeviceData::new(matrices, name)))
    }
}
