"""The Leabra 8.0 and 8.2 descriptions, line by line on plain floats, under their own names.

Nothing here comes from torchbio. Lines marked "choice" fill what the texts leave open, as
docs/leabra.md lists them.
"""

import math
from types import SimpleNamespace

import numpy as np

THR, GC_L, E_E, E_L, E_I = 0.5, 0.1, 1.0, 0.3, 0.25
NET_DT, VM_DT, FB_DT = 1 / 1.4, 1 / 3.3, 1 / 1.4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


def nxx1(x, gain=100.0, sigma=0.005):
    low, high = max(x - 9 * sigma, 0.0), max(x + 9 * sigma, 0.0)
    u = low + (high - low) * (_NODES + 1) / 2
    gaussian = np.exp(-((x - u) ** 2) / (2 * sigma**2)) / (sigma * math.sqrt(2 * math.pi))
    return float(_WEIGHTS @ (gain * u / (gain * u + 1) * gaussian)) * (high - low) / 2


def xcal(x, th):
    return 0.0 if x < 0.0001 else x - th if x > th * 0.1 else -x * ((1 - 0.1) / 0.1)


def sig(w):
    return 1 / (1 + ((1 - w) / w) ** 6) if w > 0 else 0.0


def mean(values):
    values = list(values)
    return sum(values) / len(values)


class Layer:
    def __init__(
        self, size, version, gi, *, target=False, integ=1.0, adapt=False, stp=False, spiking=False
    ):
        self.version, self.gi, self.target, self.integ = version, gi, target, integ
        self.adapt, self.stp, self.spiking = adapt, stp, spiking
        averages = dict(avg_ss=0.15, avg_s=0.15, avg_m=0.15, avg_l=0.4)
        self.units = [SimpleNamespace(**averages) for _ in range(size)]
        self.cos_diff_avg = 0.0
        self.start_trial()

    def start_trial(self):  # choice: all activity decays
        self.fbi = 0.0
        for u in self.units:
            u.act = u.act_nd = u.net = u.adapt = u.spike = u.refractory = u.kre = 0.0
            u.v_m = u.v_m_eq = 0.4
            u.syn_tr, u.nr, u.pr = 1.0, 1.0, 0.2

    def clamp(self, pattern):  # choice
        for u, ext in zip(self.units, pattern, strict=True):
            u.act = u.act_nd = min(ext, 0.95)
            u.v_m = u.v_m_eq = THR + u.act / 100

    def cycle(self, net_raw, pattern=None):
        acts_avg = mean(u.act for u in self.units)
        net_dt = 1 / 5 if self.spiking else NET_DT  # choice
        for u, raw in zip(self.units, net_raw, strict=True):
            u.net += self.integ * net_dt * (raw - u.net)
        ffi = 1.0 * max(mean(u.net for u in self.units) - 0.1, 0)
        self.fbi += FB_DT * (1.0 * acts_avg - self.fbi)
        gc_i = self.gi * (ffi + self.fbi)
        if pattern is not None:
            self.clamp(pattern)
        for u in self.units:
            if pattern is None:
                self.activate(u, gc_i)
            u.avg_ss += self.integ / 2 * (u.act_nd - u.avg_ss)
            u.avg_s += self.integ / 2 * (u.avg_ss - u.avg_s)
            u.avg_m += self.integ / 10 * (u.avg_s - u.avg_m)
            u.avg_s_eff = 0.1 * u.avg_m + (1 - 0.1) * u.avg_s

    def activate(self, u, gc_i):
        integ, ex = self.integ, self.spiking

        def i_net(v_m, ex):
            total = u.net * (E_E - v_m) + GC_L * (E_L - v_m) + gc_i * (E_I - v_m)
            return total + GC_L * 0.02 * math.exp((v_m - THR) / 0.02) if ex else total

        if u.refractory:
            u.refractory -= 1
        else:
            half = min(u.v_m + 0.5 * integ * VM_DT * (i_net(u.v_m, ex) - u.adapt), 2.0)
            u.v_m += integ * VM_DT * (i_net(half, ex) - u.adapt)
        u.v_m_eq += integ * VM_DT * (i_net(u.v_m_eq, False) - u.adapt)
        g_e_thr = (gc_i * (E_I - THR) + GC_L * (E_L - THR) - u.adapt) / (THR - E_E)
        u.spike = float(u.v_m > (1.2 if ex else THR))  # choice: without ex, 1.2 is out of reach
        if u.spike:
            u.v_m, u.refractory = 0.3, 3
        if self.spiking:
            u.act = u.spike * u.syn_tr
        else:
            new_act = nxx1(u.v_m_eq - THR) if u.v_m_eq <= THR else nxx1(u.net - g_e_thr)
            u.act_nd += integ * VM_DT * (new_act - u.act_nd)
            u.act = u.act_nd * u.syn_tr
        if self.adapt:
            u.adapt += integ * ((0.04 * (u.v_m - E_L) - u.adapt) / 144 + u.spike * 0.00805)
        if self.stp:  # choice: Hennig (2013)
            u.nr += integ * (1 / 200 + u.kre) * (1 - u.nr) - u.pr * u.nr * u.spike
            u.pr += integ / 4 * (0.2 - u.pr) + 0.3 * (1 - u.pr) * u.spike
            u.kre += -integ / 100 * u.kre + 0.002 * (1 - u.kre) * u.spike
            u.syn_tr = min(u.nr * u.pr / 0.2, 1.0) if u.spike else u.syn_tr

    def end_trial(self):
        minus, plus = [u.act_m for u in self.units], [u.act for u in self.units]
        cos = np.dot(minus, plus) / (np.linalg.norm(minus) * np.linalg.norm(plus))
        first = self.cos_diff_avg == 0  # choice
        self.cos_diff_avg = cos if first else self.cos_diff_avg + (cos - self.cos_diff_avg) / 100
        for u in self.units:
            if self.version == "8.0":
                u.avg_l += 0.1 * (1.5 - u.avg_l) if u.avg_m > 0.2 else 0.1 * (0.1 - u.avg_l)
                u.avg_l_lrn = 0.005 + (u.avg_l - 0.1) * ((0.05 - 0.005) / (1.5 - 0.1))
            else:
                u.avg_l = max(u.avg_l + 0.1 * (2.5 * u.avg_m - u.avg_l), 0.2)
                u.avg_l_lrn = 0.0001 + (u.avg_l - 0.2) * ((0.5 - 0.0001) / (2.5 - 0.2))
            u.avg_l_lrn *= 0.0 if self.target else max(1 - self.cos_diff_avg, 0.01)


class Projection:
    def __init__(self, sender, receiver, weights, scale_eff, *, balance=False, slow=False):
        self.sender, self.receiver, self.scale_eff = sender, receiver, scale_eff
        self.balance, self.slow, self.wb = balance, slow, [0.0] * len(weights)

        def connection(wt):
            fwt = 1 / (1 + ((1 - wt) / wt) ** (1 / 6))
            return SimpleNamespace(wt=wt, fwt=fwt, swt=fwt, dwavg=0.0, moment=0.0)

        self.cons = [[connection(wt) for wt in row] for row in weights]

    def net_raw(self, r):
        pairs = zip(self.sender.units, self.cons[r], strict=True)
        return sum(self.scale_eff * su.act * con.wt for su, con in pairs)

    def learn(self):
        version = self.receiver.version
        for r, ru in enumerate(self.receiver.units):
            wb_inc, wb_dec = 1 - self.wb[r], 1 + self.wb[r]
            for su, con in zip(self.sender.units, self.cons[r], strict=True):
                srs, srm = ru.avg_s_eff * su.avg_s_eff, ru.avg_m * su.avg_m
                dwt = 1.0 * xcal(srs, srm) + ru.avg_l_lrn * xcal(srs, ru.avg_l)
                if version == "8.2":
                    con.dwavg = max((1 - 0.001) * con.dwavg, abs(dwt))
                    con.moment = 0.95 * con.moment + dwt
                    dwt = con.moment / max(con.dwavg, 0.001) if con.dwavg != 0 else con.moment
                dwt *= 0.0004 if version == "8.2" else 0.04  # choice: last, or it would cancel
                dwt *= wb_inc * (1 - con.fwt) if dwt > 0 else wb_dec * con.fwt
                con.fwt += dwt
                if self.slow:
                    con.wt += 0.5 * (sig(0.8 * con.swt + (1 - 0.8) * con.fwt) - con.wt)
                    con.swt += (con.fwt - con.swt) / 100
                else:
                    con.wt = sig(con.fwt)
            if self.balance:
                wt_avg, gain = mean(c.wt for c in self.cons[r]), 4.0 if version == "8.2" else 2.0
                outside = wt_avg - 0.4 if wt_avg > 0.4 else wt_avg - 0.2 if wt_avg < 0.2 else 0.0
                self.wb[r] = min(gain * outside, 1.0)  # choice: no change is reversed


def trial(layers, projections, source, target):
    """The first layer is the input, and the last the target."""
    for layer in layers:
        layer.start_trial()
    layers[0].clamp(source)
    for cycle in range(100):
        raw = [
            [sum(p.net_raw(r) for p in projections if p.receiver is x) for r in range(len(x.units))]
            for x in layers
        ]
        for layer, net_raw in zip(layers, raw, strict=True):
            shown = target if layer.target and cycle >= 75 else None
            layer.cycle(net_raw, source if layer is layers[0] else shown)
            for u in layer.units if cycle == 74 else ():
                u.act_m = u.act
    for layer in layers:
        layer.end_trial()
    for projection in projections:
        projection.learn()
