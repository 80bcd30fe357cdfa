//! Any device as a tower service.

use std::{
    fmt,
    sync::Arc,
    task::{Context, Poll},
};

use wirestack_middleware::{Request, Response};

use crate::{Device, Error, Reading, Result, Safety};

/// A read or a write of one point: the request of a [`DeviceService`].
#[derive(Clone)]
pub struct Operation {
    point: String,
    write: Option<(String, Safety)>,
}

impl Operation {
    /// As [`Device::read`].
    pub fn read(point: impl Into<String>) -> Self {
        Self { point: point.into(), write: None }
    }

    /// As [`Device::write`].
    pub fn write(point: impl Into<String>, value: impl Into<String>, safety: Safety) -> Self {
        Self { point: point.into(), write: Some((value.into(), safety)) }
    }

    /// The point's name.
    pub fn point(&self) -> &str {
        &self.point
    }
}

/// Only the driver knows which writes are safe to repeat, and it has repeated those already.
impl Request for Operation {
    fn is_repeatable(&self) -> bool {
        self.write.is_none()
    }
}

/// The value is left out, since it may be a secret.
impl fmt::Debug for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}", if self.is_write() { "write" } else { "read" }, self.point)
    }
}

/// A [`Device`] as a [`tower::Service`] from [`Operation`] to [`Reading`]. Clones share the device.
#[derive(Clone)]
pub struct DeviceService(Arc<dyn Device>);

impl DeviceService {
    /// It takes a `Box` or an `Arc`.
    pub fn new(device: impl Into<Arc<dyn Device>>) -> Self {
        Self(device.into())
    }
}

impl tower::Service<Operation> for DeviceService {
    type Response = Reading;
    type Error = Error;
    type Future = Response<Reading>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, Operation { point, write }: Operation) -> Self::Future {
        let device = self.0.clone();
        Box::pin(async move {
            match write {
                Some((value, safety)) => device.write(&point, &value, safety).await,
                None => device.read(&point).await,
            }
        })
    }
}

impl fmt::Debug for DeviceService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeviceService").finish_non_exhaustive()
    }
}
