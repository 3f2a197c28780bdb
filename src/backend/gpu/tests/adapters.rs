//! Which adapter a name stands for.

use wgpu::{AdapterInfo, Backend, DeviceType};

use crate::backend::gpu::adapter::{choose, is_old_opengl};

/// Three identical cards, the first again under OpenGL, and a software adapter.
fn server() -> Vec<AdapterInfo> {
    let info = |name: &str, bus_id: &str, kind, backend| AdapterInfo {
        name: name.into(),
        device_pci_bus_id: bus_id.into(),
        ..AdapterInfo::new(kind, backend)
    };
    let card = |bus_id| info("NVIDIA GeForce RTX 4090", bus_id, DeviceType::DiscreteGpu, Backend::Vulkan);
    vec![
        card("0000:01:00.0"),
        card("0000:4b:00.0"),
        card("0001:4b:00.0"),
        info("NVIDIA GeForce RTX 4090/PCIe/SSE2", "", DeviceType::Other, Backend::Gl),
        info("llvmpipe (LLVM 15.0.6, 256 bits)", "", DeviceType::Cpu, Backend::Vulkan),
    ]
}

#[test]
fn identical_cards_are_told_apart_by_index_or_bus_id() {
    let chosen = |names: &[&str]| choose(names, &server()).unwrap();
    assert_eq!(chosen(&["2", "0", "0", "4"]), [2, 0, 0, 4]);
    assert_eq!(chosen(&["0000:4b:00.0", "00000001:4B:00.0", "01:00.0"]), [1, 2, 0]);
    assert_eq!(chosen(&["4090", "4090", "4090", "4090"]), [0, 1, 2, 0]);
    assert_eq!(chosen(&["", "LLVM", "256", "15.0.6"]), [0, 4, 4, 4]);
}

#[test]
fn a_name_of_no_adapter_is_an_error_that_lists_them() {
    for name in ["9", "77", "0000:02:00.0", "00.0:", "radeon"] {
        let message = choose(&[name], &server()).unwrap_err().to_string();
        assert!(
            message.contains(name) && message.contains("1: NVIDIA") && message.contains("at 0000:4b:00.0")
        );
    }
    assert!(choose(&[""], &[]).unwrap_err().to_string().contains("no GPU adapter was found"));
}

#[test]
fn opengl_is_left_out_before_its_compute_shaders() {
    let is_left_out = |backend, version: &str| {
        is_old_opengl(&AdapterInfo {
            driver_info: version.into(),
            ..AdapterInfo::new(DeviceType::Other, backend)
        })
    };
    assert!(is_left_out(Backend::Gl, "3.3.0 NVIDIA 580.178.04"));
    assert!(!is_left_out(Backend::Gl, "4.5 (Core Profile) Mesa 22.3.6"));
    assert!(!is_left_out(Backend::Gl, "OpenGL ES 3.2 Mesa 22.3.6"));
    assert!(!is_left_out(Backend::Vulkan, "390.157"));
}
