import { normalizeGuid } from '../../../protocol/identifiers.js';
import { pageQuerySchema } from '../../../protocol/schemas/common.js';
import {
  cardPolicySchema,
  type Decision,
  decisionSchema,
  decisionsSchema,
  getRequestSchema,
  listRequestsSchema,
  type ReleaseRequest,
  releaseRequestSchema,
  setPolicySchema,
} from '../../../protocol/schemas/release.js';
import { requireSecondFactor } from '../../domain/operators/permissions.js';
import type { Caller } from '../../domain/callers/caller.js';
import { getPolicy, listPolicies, setPolicy } from '../../domain/release/policy.js';
import { awaitRequest, decide, decideOne, listRequests } from '../../domain/release/requests.js';
import { oldestCardWithKey } from '../../store/policies.js';
import { findRequests } from '../../store/requests.js';
import { defineRoute, pageReply, type Reply } from '../route.js';

/** Not thrown as a refusal: the request has its own audit record, and asking again must add none. */
export function withheldReply({ id, state, expires = '' }: ReleaseRequest, now: number): Reply {
  const headers = { Location: `/requests/${id}` };
  if (state !== 'DENIED') {
    const message = `an operator must approve request ${id} before the PIN is released`;
    return { status: 403, headers, body: { code: 'ApprovalRequired', message } };
  }
  const message = `an operator denied request ${id}, and the card may not ask again before ${expires}`;
  return {
    status: 403,
    headers: {
      ...headers,
      'Retry-After': String(Math.max(1, Math.ceil((Date.parse(expires) - now) / 1000))),
    },
    body: { code: 'RequestDenied', message },
  };
}

/** Saying no must never wait for a phone. */
function requireCodeFor(state: Decision, caller: Caller): void {
  if (state === 'ACCEPTED') requireSecondFactor(caller);
}

export const releaseRoutes = [
  defineRoute({
    name: 'ListPolicies',
    summary: 'List the cards that have a release policy of their own',
    method: 'GET',
    paths: ['/pivtoken-policies'],
    credentials: ['operator'],
    request: pageQuerySchema,
    replies: { 200: cardPolicySchema.array() },
    handle: async ({ services, input }) => pageReply(await listPolicies(services, input)),
  }),
  defineRoute({
    name: 'GetPolicy',
    summary: "Read a card's release policy",
    method: 'GET',
    paths: ['/pivtokens/:guid/policy'],
    credentials: ['card', 'operator'],
    outlivesCard: true,
    replies: { 200: cardPolicySchema },
    handle: async ({ services, change, guid }) => ({
      body: await change((tx) => getPolicy(services, tx, guid)),
    }),
  }),
  defineRoute({
    name: 'SetPolicy',
    summary: "Set a card's release policy. Loosening it takes an admin and a code",
    method: 'PUT',
    paths: ['/pivtokens/:guid/policy'],
    credentials: ['operator'],
    role: 'approver',
    request: setPolicySchema,
    replies: { 200: cardPolicySchema },
    handle: async ({ services, change, guid, input }) => ({
      body: await change((tx) => setPolicy(services, tx, guid, input)),
    }),
  }),
  defineRoute({
    name: 'ListRequests',
    summary: 'List requests for a PIN, oldest first. A card sees only its own',
    method: 'GET',
    paths: ['/requests'],
    credentials: ['card', 'operator'],
    cardOf: async (db, { keyId, pivtoken }) =>
      normalizeGuid(pivtoken ?? keyId) ?? (await oldestCardWithKey(db, keyId))?.guid,
    request: listRequestsSchema,
    replies: { 200: releaseRequestSchema.array() },
    handle: async ({ services, caller, input }) => pageReply(await listRequests(services, caller, input)),
  }),
  defineRoute({
    name: 'GetRequest',
    summary: 'Read a request for a PIN. It can wait for the decision',
    method: 'GET',
    paths: ['/requests/:uuid'],
    credentials: ['card', 'operator'],
    cardOf: async (db, { uuid }) => (await findRequests(db, [uuid]))[0]?.card,
    request: getRequestSchema,
    replies: { 200: releaseRequestSchema },
    quiet: true,
    handle: async ({ services, caller, uuid, input, signal }) => ({
      body: await awaitRequest(services, caller, uuid, input.wait, signal()),
    }),
  }),
  defineRoute({
    name: 'DecideRequest',
    summary: 'Approve or deny a request. Approving takes a code',
    method: 'PATCH',
    paths: ['/requests/:uuid'],
    credentials: ['operator'],
    role: 'approver',
    request: decisionSchema,
    replies: { 200: releaseRequestSchema },
    async handle({ services, caller, change, uuid, input: { state } }) {
      requireCodeFor(state, caller);
      return { body: await change((tx) => decideOne(services, tx, uuid, state)) };
    },
  }),
  defineRoute({
    name: 'DecideRequests',
    summary: 'Approve several requests with one code, or deny them. Those that have ended stay as they are',
    method: 'PATCH',
    paths: ['/requests'],
    credentials: ['operator'],
    role: 'approver',
    request: decisionsSchema,
    replies: { 200: releaseRequestSchema.array() },
    async handle({ services, caller, change, input: { ids, state } }) {
      requireCodeFor(state, caller);
      return { body: await change((tx) => decide(services, tx, ids, state)) };
    },
  }),
];
