"""`splat-ssim run SCRIPT` starts the script through this file, so that we compile it."""

import os
import sys

del sys.argv[0]
try:
    from splat_ssim.swap.finding import script

    namespace = script.become(sys.argv[0])
    code = script.compile_script(namespace["__file__"])
except Exception:  # Python itself then runs the script, or says what is wrong with it.
    import subprocess

    command = [sys.executable, *sys.argv]
    if sys.platform == "win32":
        sys.exit(subprocess.call(command))
    os.execv(sys.executable, command)
exec(code, namespace)
