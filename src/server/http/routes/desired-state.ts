import { tritonReportSchema } from '../../../protocol/schemas/configurations.js';
import {
  desiredStateQuerySchema,
  desiredStateSchema,
  stateReportSchema,
} from '../../../protocol/schemas/desired-state.js';
import { whileListening } from '../../domain/cards/contact.js';
import { awaitDesiredState } from '../../domain/rotation/desired-state.js';
import { takeReport, takeTritonReport } from '../../domain/rotation/reports.js';
import { defineRoute } from '../route.js';

export const desiredStateRoutes = [
  defineRoute({
    name: 'GetDesiredState',
    summary: 'The tokens that the node should have active and staged. It can wait for them to change',
    method: 'GET',
    paths: ['/pivtokens/:guid/desired-state'],
    credentials: ['card'],
    request: desiredStateQuerySchema,
    replies: { 200: desiredStateSchema, 204: 'empty' },
    quiet: true,
    async handle({ services, caller, guid, input, signal }) {
      const body = await whileListening(services, { caller, guid, seconds: input.wait }, () =>
        awaitDesiredState(services, caller, guid, input, signal()),
      );
      return body ? { body } : { status: 204 };
    },
  }),
  defineRoute({
    name: 'ReportState',
    summary: "Report the tokens that all of the node's volumes hold, or why they do not",
    method: 'PUT',
    paths: ['/pivtokens/:guid/state'],
    credentials: ['card'],
    request: stateReportSchema,
    replies: { 204: 'empty' },
    async handle({ change, guid, input }) {
      await change((tx) => takeReport(tx, guid, input));
      return { status: 204 };
    },
  }),
  defineRoute({
    name: 'ReportRecoveryTokens',
    summary: "The report of Triton's cn-agent, after it has staged or activated a configuration",
    method: 'PUT',
    paths: ['/pivtokens/:guid/recovery-tokens'],
    credentials: ['card', 'operator', 'trusted-network', 'reporting-network'],
    // A report can finish a transition, and so change which configuration is active.
    secondFactor: true,
    request: tritonReportSchema,
    replies: { 200: 'empty' },
    async handle({ change, guid, input }) {
      await change((tx) => takeTritonReport(tx, guid, input));
      return {};
    },
  }),
];
