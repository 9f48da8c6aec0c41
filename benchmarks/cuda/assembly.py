"""What NVIDIA's assembler makes of a kernel."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

_INSTRUCTION_BYTES = 16


class Assembled(NamedTuple):
    instructions: int
    registers: int
    spilled_bytes: int
    stack_bytes: int


def kernels_in(text: str) -> list[str]:
    """The PTX of each kernel that a module launches, from its HLO."""
    return [code.replace("\\n", "\n") for code in re.findall(r'kernel_data = "(.*?)", grid_x', text)]


def assembled(ptx: str, capability: int) -> Assembled:
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        source.write_text(ptx)
        command = ["ptxas", "--verbose", f"--gpu-name=sm_{capability}0", "--output-file", binary, source]
        report = subprocess.run(command, capture_output=True, text=True, check=False)
        if report.returncode:
            raise SystemExit(f"ptxas refused a kernel: {report.stderr}")
        sections = subprocess.run(["readelf", "-SW", binary], capture_output=True, text=True, check=True).stdout

    def total(pattern: str) -> int:
        return sum(map(int, re.findall(pattern, report.stderr)))

    code = sum(int(size, 16) for size in re.findall(r" \.text\.\S+\s+PROGBITS\s+\w+ \w+ (\w+)", sections))
    used = (total(r"Used (\d+) registers"), total(r"(\d+) bytes spill stores"), total(r"(\d+) bytes stack frame"))
    return Assembled(code // _INSTRUCTION_BYTES, *used)
