// Policies and requests, over HTTP.

export function releaseOf(server) {
  const as = server.operator;
  const pin = (card, via = server) => via.request('GET', `${card.path}/pin`, { as: card.signer });
  const setPolicy = (card, policy) => server.ok('PUT', `${card.path}/policy`, { as, body: { policy } });
  return {
    pin,
    setPolicy,
    policyOf: async (card) => (await server.ok('GET', `${card.path}/policy`, { as })).policy,
    /** A registered card with this policy. */
    async cardUnder(policy, card = undefined) {
      const registered = await server.register(card);
      await setPolicy(registered, policy);
      return registered;
    },
    /** Asks for the PIN, and returns the id of the request that is in its way. */
    ask: async (card) => (await pin(card)).headers.location.replace('/requests/', ''),
    decide: (id, state) => server.asOperator('PATCH', `/requests/${id}`, { state }),
    stateOf: async (id) => (await server.ok('GET', `/requests/${id}`, { as })).state,
    requests: (query = '') => server.ok('GET', `/requests?${query}`, { as }),
  };
}
