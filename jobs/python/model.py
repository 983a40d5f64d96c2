"""A plain Python simulator: a chain-binomial epidemic in a closed population."""


def simulate(params, rng, population):
    susceptible, infectious = population - params["introductions"], params["introductions"]
    cases = [infectious]
    while infectious:
        escape = (1 - params["R0"] / population) ** infectious
        infectious = rng.binomial(susceptible, 1 - escape)
        susceptible -= infectious
        cases.append(infectious)
    return {"final_size": sum(cases), "peak": max(cases), "peak_generation": cases.index(max(cases))}
