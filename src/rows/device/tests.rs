//! The device against exact arithmetic, and a device that lies.
