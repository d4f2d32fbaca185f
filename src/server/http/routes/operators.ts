import { pageQuerySchema } from '../../../protocol/schemas/common.js';
import {
  addOperatorSchema,
  confirmTotpSchema,
  createOperatorTokenSchema,
  issuedOperatorTokenSchema,
  operatorSchema,
  operatorTokenSchema,
  totpOfferSchema,
  updateOperatorSchema,
} from '../../../protocol/schemas/operators.js';
import { callingOperator } from '../../domain/operators/permissions.js';
import { confirmOffer, offerSecret, removeAuthenticator } from '../../domain/operators/authenticators.js';
import { Refusal } from '../../domain/errors.js';
import {
  createOperatorToken,
  listOperatorTokens,
  revokeOperatorToken,
} from '../../domain/operators/operator-tokens.js';
import {
  addOperator,
  describeOperator,
  listOperators,
  removeOperator,
  updateOperator,
} from '../../domain/operators/operators.js';
import { defineRoute, pageReply, type Route } from '../route.js';

const reading = { method: 'GET', credentials: ['operator'] } satisfies Partial<Route>;
const managing = {
  credentials: ['operator'],
  managesOperators: true,
  secondFactor: true,
} satisfies Partial<Route>;
/** Open to every role for what is the caller's own. The handler demands an admin for anybody else's. */
const managingOwn = { ...managing, role: 'viewer' } satisfies Partial<Route>;

export const operatorRoutes = [
  defineRoute({
    ...reading,
    name: 'ListOperators',
    summary: 'List operators with their roles and keys',
    paths: ['/operators'],
    request: pageQuerySchema,
    replies: { 200: operatorSchema.array() },
    handle: async ({ services, input }) => pageReply(await listOperators(services.store.reader, input)),
  }),
  defineRoute({
    ...reading,
    name: 'GetOwnOperator',
    summary: 'Read the operator who signed the request, or who owns the token that did',
    paths: ['/operator'],
    replies: { 200: operatorSchema },
    handle: async ({ services, caller }) => ({
      body: await describeOperator(services.store.reader, callingOperator(caller).name),
    }),
  }),
  defineRoute({
    ...managing,
    name: 'AddOperator',
    summary: 'Add an operator',
    method: 'POST',
    paths: ['/operators'],
    request: addOperatorSchema,
    replies: { 201: operatorSchema },
    handle: async ({ change, input }) => ({
      status: 201,
      body: await change((tx) => addOperator(tx, input)),
    }),
  }),
  defineRoute({
    ...managingOwn,
    name: 'UpdateOperator',
    summary: "Change your own keys or, as an admin, anybody's keys or role",
    method: 'PUT',
    paths: ['/operators/:name'],
    request: updateOperatorSchema,
    replies: { 200: operatorSchema },
    handle: async ({ change, name, input }) => ({
      body: await change((tx) => updateOperator(tx, name, input)),
    }),
  }),
  defineRoute({
    ...managing,
    name: 'RemoveOperator',
    summary: 'Remove an operator, with their keys, tokens and authenticator',
    method: 'DELETE',
    paths: ['/operators/:name'],
    replies: { 204: 'empty' },
    async handle({ change, name }) {
      await change((tx) => removeOperator(tx, name));
      return { status: 204 };
    },
  }),
  defineRoute({
    ...managingOwn,
    name: 'OfferTotp',
    summary: 'Get the secret for a new authenticator of your own',
    method: 'POST',
    paths: ['/operator/totp'],
    replies: { 200: totpOfferSchema },
    handle: async ({ services, change }) => ({ body: await change((tx) => offerSecret(services, tx)) }),
  }),
  defineRoute({
    name: 'ConfirmTotp',
    summary: 'Put your new authenticator in force with its first code',
    method: 'PUT',
    paths: ['/operator/totp'],
    credentials: ['operator'],
    role: 'viewer',
    // The old authenticator has had its say: the offer took a code from it.
    managesOperators: true,
    request: confirmTotpSchema,
    replies: { 200: operatorSchema },
    async handle({ services, change, input }) {
      const outcome = await change((tx) => confirmOffer(services, tx, input.code));
      if (outcome instanceof Refusal) throw outcome;
      return { body: outcome };
    },
  }),
  defineRoute({
    ...managingOwn,
    name: 'RemoveTotp',
    summary: "Remove your own authenticator or, as an admin, anybody's",
    method: 'DELETE',
    paths: ['/operators/:name/totp'],
    replies: { 204: 'empty' },
    async handle({ change, name }) {
      await change((tx) => removeAuthenticator(tx, name));
      return { status: 204 };
    },
  }),
  defineRoute({
    ...reading,
    name: 'ListOperatorTokens',
    summary: "List your own tokens or, as an admin, everybody's, without their secrets",
    paths: ['/operator-tokens'],
    request: pageQuerySchema,
    replies: { 200: operatorTokenSchema.array() },
    handle: async ({ services, caller, input }) =>
      pageReply(await listOperatorTokens(services, caller, input)),
  }),
  defineRoute({
    ...managingOwn,
    name: 'CreateOperatorToken',
    summary: 'Make a token of your own for a script',
    method: 'POST',
    paths: ['/operator-tokens'],
    request: createOperatorTokenSchema,
    replies: { 201: issuedOperatorTokenSchema },
    handle: async ({ services, change, input }) => ({
      status: 201,
      body: await change((tx) => createOperatorToken(services, tx, input)),
    }),
  }),
  defineRoute({
    ...managingOwn,
    name: 'RevokeOperatorToken',
    summary: "Revoke a token of your own or, as an admin, anybody's",
    method: 'DELETE',
    paths: ['/operator-tokens/:uuid'],
    replies: { 204: 'empty' },
    async handle({ change, uuid }) {
      await change((tx) => revokeOperatorToken(tx, uuid));
      return { status: 204 };
    },
  }),
];
