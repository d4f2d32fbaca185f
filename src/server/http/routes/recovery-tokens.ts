import {
  createTokenSchema,
  issuedTokenSchema,
  recoveryTokenSchema,
  updateTokenSchema,
} from '../../../protocol/schemas/recovery-tokens.js';
import {
  createToken,
  deleteToken,
  freshTokenSecret,
  getToken,
  listTokens,
  updateToken,
} from '../../domain/recovery/recovery-tokens.js';
import { type Credential, defineRoute } from '../route.js';

const ALL = '/pivtokens/:guid/recovery-tokens';
const ONE = `${ALL}/:uuid`;
const credentials: Credential[] = ['card', 'operator'];

export const tokenRoutes = [
  defineRoute({
    name: 'ListRecoveryTokens',
    summary: "List a card's recovery tokens, oldest first",
    method: 'GET',
    paths: [ALL],
    credentials,
    replies: { 200: recoveryTokenSchema.array() },
    handle: async ({ change, guid }) => ({ body: await change((tx) => listTokens(tx, guid)) }),
  }),
  defineRoute({
    name: 'CreateRecoveryToken',
    summary: 'Make a recovery token',
    method: 'POST',
    paths: [ALL],
    credentials,
    secondFactor: true,
    request: createTokenSchema,
    replies: { 201: issuedTokenSchema },
    async handle({ services, change, guid, input }) {
      const body = await change((tx) => createToken(services, tx, guid, input));
      return {
        status: 201,
        headers: { Location: `/pivtokens/${guid}/recovery-tokens/${body?.uuid ?? ''}` },
        body,
      };
    },
  }),
  defineRoute({
    name: 'GetRecoveryToken',
    summary: 'Read a recovery token',
    method: 'GET',
    paths: [ONE],
    credentials,
    replies: { 200: recoveryTokenSchema },
    handle: async ({ change, guid, uuid }) => ({ body: await change((tx) => getToken(tx, guid, uuid)) }),
  }),
  defineRoute({
    name: 'UpdateRecoveryToken',
    summary: 'Mark a recovery token staged, activated or expired',
    method: 'PUT',
    paths: [ONE],
    credentials,
    secondFactor: true,
    request: updateTokenSchema,
    replies: { 200: recoveryTokenSchema },
    handle: async ({ change, guid, uuid, input }) => ({
      body: await change((tx) => updateToken(tx, guid, uuid, input)),
    }),
  }),
  defineRoute({
    name: 'DeleteRecoveryToken',
    summary: 'Delete a recovery token that is neither staged nor active',
    method: 'DELETE',
    paths: [ONE],
    credentials,
    secondFactor: true,
    replies: { 204: 'empty' },
    async handle({ change, guid, uuid }) {
      await change((tx) => deleteToken(tx, guid, uuid));
      return { status: 204 };
    },
  }),
  defineRoute({
    name: 'NewRecoveryTokenSecret',
    summary: "A new recovery token as bare base64, for the new-rtoken call of Triton's plugin",
    method: 'GET',
    paths: ['/pivtokens/:guid/recover'],
    credentials: ['card'],
    replies: { 200: 'text' },
    handle: async ({ services, change, guid }) => ({
      text: await change((tx) => freshTokenSecret(services, tx, guid)),
    }),
  }),
];
