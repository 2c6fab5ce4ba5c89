import dafilter as da


class Pond(da.ODEModel):
    names = ("level",)
    parameters = {"leak": 0.1, "outlet": 40.0}

    @staticmethod
    def tendency(x, t, p):
        return (p.rain - p.leak * (x[0] - p.outlet),)
