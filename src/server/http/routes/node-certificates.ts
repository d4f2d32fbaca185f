import { pageQuerySchema } from '../../../protocol/schemas/common.js';
import {
  addVouchesSchema,
  certificateRequestSchema,
  nodeCertificateSchema,
  vouchSchema,
} from '../../../protocol/schemas/node-certificates.js';
import { issueCertificate, publishedNodeCa } from '../../domain/certificates/issue.js';
import { listVouches, vouchFor, withdrawVouch } from '../../domain/certificates/vouches.js';
import { notFound } from '../../domain/errors.js';
import { defineRoute, pageReply } from '../route.js';

export const nodeCertificateRoutes = [
  defineRoute({
    name: 'GetNodeCa',
    summary: 'The CA of node certificates, in PEM',
    method: 'GET',
    paths: ['/node-ca'],
    credentials: ['public'],
    replies: { 200: 'text' },
    quiet: true,
    handle: async ({ services }) => ({ text: await publishedNodeCa(services) }),
  }),
  defineRoute({
    name: 'IssueNodeCertificate',
    summary: "Issue a client certificate that names the card's node",
    method: 'POST',
    paths: ['/pivtokens/:guid/certificate'],
    credentials: ['card'],
    strictSignature: true,
    request: certificateRequestSchema,
    replies: { 201: nodeCertificateSchema },
    handle: async ({ services, caller, guid, input }) => ({
      status: 201,
      body: await issueCertificate(services, caller, guid, input),
    }),
  }),
  defineRoute({
    name: 'AddVouches',
    summary: 'Vouch for cards in their nodes, all or none, so that they may have certificates',
    method: 'POST',
    paths: ['/vouches'],
    credentials: ['operator'],
    role: 'admin',
    secondFactor: true,
    strictSignature: true,
    request: addVouchesSchema,
    replies: { 200: vouchSchema.array() },
    handle: ({ change, input }) =>
      change(async (tx) => {
        const body = [];
        for (const seen of input.cards) body.push(await vouchFor(tx, seen));
        return { body };
      }),
  }),
  defineRoute({
    name: 'WithdrawVouch',
    summary: 'Withdraw a vouch. Certificates that have been issued stay valid until they expire.',
    method: 'DELETE',
    paths: ['/vouches/:guid'],
    credentials: ['operator'],
    // As for a lock, which withdraws it too.
    role: 'approver',
    replies: { 200: vouchSchema },
    async handle({ change, guid }) {
      const body = await change((tx) => withdrawVouch(tx, guid, 'operator'));
      if (!body) throw notFound(`a vouch for card ${guid}`);
      return { body };
    },
  }),
  defineRoute({
    name: 'ListVouches',
    summary: 'List the cards that are vouched for, in the order of their GUIDs',
    method: 'GET',
    paths: ['/vouches'],
    credentials: ['operator'],
    request: pageQuerySchema,
    replies: { 200: vouchSchema.array() },
    handle: async ({ services, input }) => pageReply(await listVouches(services.store.reader, input)),
  }),
];
