"""Holds the signatures that we give ctypes against a vendor's own headers."""

import ctypes
import subprocess

COMPARISON = """
#include <type_traits>
template <class T> constexpr bool fits(int code) {
  if constexpr (!std::is_pointer_v<T>) return code == sizeof(T);
  else if constexpr (std::is_scalar_v<std::remove_pointer_t<T>>)
    return code == 100 || code == 100 + sizeof(*T());
  else return code == 100;
}
template <class R, class... A, class... Codes>
constexpr bool same(R (*)(A...), Codes... codes) { return (fits<A>(codes) && ...); }
"""


def _code(kind):
    if issubclass(kind, ctypes._Pointer):
        return 100 + ctypes.sizeof(kind._type_)
    return 100 if kind in (ctypes.c_void_p, ctypes.c_char_p) else ctypes.sizeof(kind)


def assert_as_in_headers(signatures, claims, headers, flags):
    """Each argument's size and kind and, for a typed pointer, the size of what it points to."""
    lines = [*(f"#include <{header}>" for header in headers), COMPARISON]
    for name, kinds in signatures.items():
        arguments = ", ".join([name, *(str(_code(kind)) for kind in kinds)])
        lines.append(f"static_assert(same({arguments}));")
    lines += [f"static_assert({claim});" for claim in claims]
    command = ["g++", "-std=c++17", "-fsyntax-only", *flags, "-xc++", "-"]
    result = subprocess.run(command, input="\n".join(lines), capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
