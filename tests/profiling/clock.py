"""A made-up clock for `splat_ssim.profiling.meters`, so that every figure is exact."""


class Clock:
    def __init__(self):
        self.milliseconds = 0.0

    def perf_counter(self):
        return self.milliseconds / 1e3

    def loss(self, milliseconds, factor=1):
        """A loss that spends half of its time in each direction."""

        def spend(*_):
            self.milliseconds += milliseconds / 2

        def loss(x, y):
            spend()
            squares = (x - y) ** 2
            if squares.requires_grad:
                squares.register_hook(spend)
            return factor * squares.mean()

        return loss


class Writer(list):
    def add_scalar(self, *entry):
        self.append(entry)

    def flush(self):
        pass
