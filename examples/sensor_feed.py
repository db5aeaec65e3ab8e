"""A simulated sensor whose triggers come in bursts: is that self-excitation, or the outside?"""

import streamhawkes as sh

SENSOR = sh.Model(
    immigration=sh.Renewal(law="weibull", shape=0.5, scale=60.0),
    kernel=sh.ExpSum(weights=[0.3], decays=[0.5]),
)
times = sh.simulate(SENSOR, end=2 * 86_400, seed=1)

plain, renewal = sh.fit(times, "hawkes"), sh.fit(times, "renewal")
print(f"true branching ratio: {SENSOR.branching_ratio:.2f}")
print(f"a plain Hawkes fit:   {plain.model.branching_ratio:.2f}")
print(f"a renewal fit:        {renewal.model.branching_ratio:.2f}")
print(f"p-value of Poisson immigration: {sh.likelihood_ratio_test(renewal).p_value:.1e}")

state = sh.track(renewal.model)
state.update_many(times)
print(f"the next trigger is due in {state.expected_wait():.0f} s on average")
print(f"after an hour's silence, in {state.at(state.time + 3600).expected_wait():.0f} s")
print(f"a silence of {state.wait_quantile(0.999):.0f} s would be one in a thousand")
