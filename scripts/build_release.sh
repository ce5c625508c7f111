#!/usr/bin/env bash
# usage: build_release.sh [FOLDER [PLATFORM...]]
# On Linux, builds the source distribution, and from it a wheel for every Python 3 on each platform:
# linux-x86_64, linux-aarch64 and win-amd64. They go into the folder, by default dist/.
# No step needs torch or a compiler.
set -euo pipefail
destination="$(realpath -m "${1:-dist}")"
platforms=("${@:2}")
[ ${#platforms[@]} -gt 0 ] || platforms=(linux-x86_64 linux-aarch64 win-amd64)
cd "$(dirname "$0")/.."

work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
# The tools keep one place, since zig builds its C++ library anew, for minutes, when its path changes.
tools="$PWD/build/release-tools"
python="$tools/bin/python"
"$python" -m pip --version >/dev/null 2>&1 || "${PYTHON:-python3}" -m venv --clear "$tools"
"$python" -m pip install --quiet --no-compile auditwheel==6.8.2 build patchelf setuptools wheel ziglang==0.17.1

quietly() { "$@" >"$work/log" 2>&1 || { cat "$work/log" >&2; exit 1; }; }

# Builds into $work/PLATFORM/dist. It takes the platform, zig's name for it, and the linker's flags.
# The ziglang package holds a Clang for any of them, which links the C++ library statically.
build_wheel() {
  local place="$work/$1"
  mkdir "$place"
  tar -xf "$work"/source/*.tar.gz -C "$place" --strip-components=1
  printf '#!/bin/sh\nexec "%s" -m ziglang c++ -target %s "$@"\n' "$python" "$2" >"$place/compiler"
  chmod +x "$place/compiler"
  # The linker is named in full, or Python would add the paths of its own installation.
  local linker="$place/compiler -shared -s $3"
  quietly env CC="$place/compiler" CXX="$place/compiler" LDSHARED="$linker" LDCXXSHARED="$linker" \
    _PYTHON_HOST_PLATFORM="$1" SPLAT_SSIM_REQUIRE_KERNELS=1 \
    "$python" -m build --wheel --no-isolation "$place"
}

# C++ names stay private. Otherwise `new` could resolve to the C++ library that torch has loaded,
# whose exceptions ours cannot catch.
echo '{ local: _Z*; };' >"$work/exports"

mkdir -p "$destination"
quietly "$python" -m build --sdist --no-isolation --outdir "$work/source"
for platform in "${platforms[@]}"; do
  case "$platform" in
    linux-x86_64 | linux-aarch64)
      processor="${platform#linux-}"
      # glibc 2.17 is the oldest that the wheels of torch 1.12.1 run on.
      build_wheel "$platform" "$processor-linux-gnu.2.17" "-Wl,--version-script=$work/exports"
      # auditwheel reads the tag off the libraries; it takes no name of another processor's.
      PATH="$tools/bin:$PATH" quietly "$python" -m auditwheel repair --plat auto \
        --wheel-dir "$destination" "$work/$platform"/dist/*.whl
      ;;
    win-amd64)
      build_wheel "$platform" x86_64-windows-gnu "-Wl,--out-implib,$work/unused.lib"
      cp "$work/$platform"/dist/*.whl "$destination"
      ;;
    *) echo "error: no platform $platform; there are linux-x86_64, linux-aarch64 and win-amd64" >&2; exit 2 ;;
  esac
done
cp "$work"/source/*.tar.gz "$destination"
ls "$destination"
