"""Reads `cargo metadata`, and fails if a dependency needs a newer Rust than Cargo.toml states."""

import json
import sys


def minor(version: str) -> tuple[int, ...]:
    return tuple(map(int, version.split(".")[:2]))


packages = json.load(sys.stdin)["packages"]
needs = [(package["name"], package["rust_version"]) for package in packages if package["rust_version"]]
ours = dict(needs)["splitfit"]
newer = [f"{name} needs {version}" for name, version in needs if minor(version) > minor(ours)]
sys.exit(f"Cargo.toml states Rust {ours}, but {', '.join(newer)}" if newer else 0)
