"""Tune c_R and β with an ordinary torch loop, on the paper's feeder and day."""

import torch

import diffoid

torch.manual_seed(0)
feeder, day = diffoid.Feeder.fishbone(), diffoid.paper_day()
layer, correlation = diffoid.OIDLayer(feeder), feeder.correlation(300.0)

# These forms keep c_R positive and β inside (0, 1).
log_c_R = torch.tensor(0.5).log().requires_grad_()
logit_beta = torch.tensor(0.95).logit().requires_grad_()
optimizer = torch.optim.Adam([log_c_R, logit_beta], lr=0.15, betas=(0.5, 0.9))

for step in range(16):
    scenarios, sun = (
        diffoid.sample_scenarios(day.forecast, 0.1 * day.forecast, 500, correlation=correlation)
        for _ in range(2)
    )
    weights = {"c_R": log_c_R.exp(), "beta": logit_beta.sigmoid()}
    plan = layer(day.forecast, scenarios, day.load_p, day.load_q, **weights)
    cost = diffoid.simulate(feeder, plan, sun, day.load_p, day.load_q).cost().mean()
    print(f"step {step:2}: c_R {weights['c_R']:.2f}, beta {weights['beta']:.3f}, cost {cost:.2f}")
    optimizer.zero_grad()
    cost.backward()
    optimizer.step()

diffoid.save_weights("weights.json", weights)
