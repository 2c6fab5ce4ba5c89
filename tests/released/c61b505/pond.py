import dafilter as da


class Pond(da.ODEModel):
    names = ("level",)
    units = "cm"
    bounds = {"level": (0, None)}
    parameters = {"leak": 0.2}

    @staticmethod
    def tendency(x, t, p):
        return (p.inflow - p.leak * x[0],)
