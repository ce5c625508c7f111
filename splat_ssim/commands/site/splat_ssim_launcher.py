"""`splat-ssim run SCRIPT` starts the script through this file, because no import would show it."""

import builtins
import os
import sys
from importlib.machinery import SourceFileLoader
from types import ModuleType

del sys.argv[0]
path = os.path.abspath(sys.argv[0]) if sys.version_info >= (3, 9) else sys.argv[0]
try:
    from splat_ssim.swap.imports import rewritten_code

    loader = SourceFileLoader("__main__", path)
    code = rewritten_code("__main__", path) or loader.source_to_code(loader.get_data(path), path)
except Exception:  # Python itself then runs the script, or says what is wrong with it.
    import subprocess

    command = [sys.executable, *sys.argv]
    if sys.platform == "win32":
        sys.exit(subprocess.call(command))
    os.execv(sys.executable, command)

# The script finds the process as `python SCRIPT` would have set it up.
main = ModuleType("__main__")
vars(main).update(__file__=path, __cached__=None, __loader__=loader)
vars(main).update(__builtins__=builtins, __annotations__={})
sys.modules["__main__"] = main
if not getattr(sys.flags, "safe_path", False):
    sys.path[0] = os.path.dirname(os.path.realpath(path))
exec(code, vars(main))
