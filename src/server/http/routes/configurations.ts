import { pageQuerySchema } from '../../../protocol/schemas/common.js';
import {
  addConfigurationSchema,
  configurationActionSchema,
  configurationDetailSchema,
  configurationSchema,
  showConfigurationSchema,
} from '../../../protocol/schemas/configurations.js';
import { recoveryTokenSchema } from '../../../protocol/schemas/recovery-tokens.js';
import {
  actOnConfiguration,
  addConfiguration,
  describeConfiguration,
  expireUnusedConfigurations,
  listConfigurations,
  listConfigurationTokens,
  removeConfiguration,
  requireConfiguration,
} from '../../domain/recovery/configurations.js';
import { unavailable } from '../../domain/errors.js';
import { watchTransition, withoutErrors } from '../../domain/rotation/watch.js';
import type { TransitionRow } from '../../store/tables.js';
import { defineRoute, pageReply, type Route } from '../route.js';

const MAX_WATCHERS = 256;
const MAX_WATCHERS_PER_ADDRESS = 32;

/** The specification's path, then the one that Triton's clients call. */
const paths = (rest = '') => [`/recovery_configs${rest}`, `/recovery-configurations${rest}`];
const administered = {
  credentials: ['operator', 'trusted-network'],
  secondFactor: true,
} satisfies Partial<Route>;

const watchPath = ({ configuration, name, ordinal }: TransitionRow) =>
  `/recovery_configs/${configuration}?action=watch&transition=${name}&id=${ordinal}`;

/** The addresses of the open streams, by the signal that aborts when each closes. */
const watchers = new Map<AbortSignal, string | undefined>();

function admitWatcher(address: string | undefined, signal: AbortSignal): void {
  const ownStreams = [...watchers.values()].filter((each) => each === address).length;
  if (watchers.size >= MAX_WATCHERS || ownStreams >= MAX_WATCHERS_PER_ADDRESS)
    throw unavailable('too many watch streams are open');
  if (signal.aborted) return;
  watchers.set(signal, address);
  signal.addEventListener('abort', () => watchers.delete(signal));
}

export const configurationRoutes = [
  defineRoute({
    name: 'AddRecoveryConfig',
    summary: 'Add a recovery configuration. The first is active at once',
    method: 'POST',
    paths: paths(),
    ...administered,
    request: addConfigurationSchema,
    replies: { 201: configurationSchema, 202: configurationSchema },
    async handle({ change, input }) {
      const { isNew, configuration, transition } = await change((tx) => addConfiguration(tx, input));
      const Location = transition ? watchPath(transition) : `/recovery_configs/${configuration.uuid}`;
      return { status: isNew ? 201 : 202, headers: { Location }, body: configuration };
    },
  }),
  defineRoute({
    name: 'ListRecoveryConfigs',
    summary: 'List recovery configurations, oldest first',
    method: 'GET',
    paths: paths(),
    credentials: ['public'],
    request: pageQuerySchema,
    replies: { 200: configurationSchema.array() },
    handle: async ({ services, input }) => pageReply(await listConfigurations(services.store.reader, input)),
  }),
  defineRoute({
    name: 'ExpireUnusedRecoveryConfigs',
    summary: 'Expire the recovery configurations whose tokens have all expired',
    method: 'PUT',
    paths: paths(),
    ...administered,
    replies: { 200: configurationSchema.array() },
    handle: async ({ change }) => ({ body: await change(expireUnusedConfigurations) }),
  }),
  defineRoute({
    name: 'ShowRecoveryConfig',
    summary: 'Read a recovery configuration with the nodes that use it, or watch one of its transitions',
    method: 'GET',
    paths: paths('/:uuid'),
    credentials: ['public'],
    recognisesOperators: true,
    request: showConfigurationSchema,
    replies: { 200: configurationDetailSchema },
    async handle({ services, caller, uuid, input, signal, inTurn }) {
      const row = await requireConfiguration(services.store.reader, uuid);
      if (!input.action) return { body: await describeConfiguration(services.store.reader, row) };
      const closed = signal();
      admitWatcher(caller.address, closed);
      const events = await watchTransition(services, row, input, closed, inTurn);
      return { lines: caller.kind === 'operator' ? events : withoutErrors(events) };
    },
  }),
  defineRoute({
    name: 'UpdateRecoveryConfig',
    summary: 'Stage, unstage, activate, deactivate, expire or reactivate it, or cancel its transition',
    method: 'PUT',
    paths: paths('/:uuid'),
    ...administered,
    request: configurationActionSchema,
    replies: { 200: 'empty', 204: 'empty' },
    async handle({ change, uuid, input }) {
      const started = await change((tx) => actOnConfiguration(tx, uuid, input));
      if (!started) return { status: 204 };
      return { status: started.isNew ? 204 : 200, headers: { Location: watchPath(started.transition) } };
    },
  }),
  defineRoute({
    name: 'RemoveRecoveryConfig',
    summary: 'Remove a recovery configuration that no node uses',
    method: 'DELETE',
    paths: paths('/:uuid'),
    ...administered,
    replies: { 204: 'empty' },
    async handle({ change, uuid }) {
      await change((tx) => removeConfiguration(tx, uuid));
      return { status: 204 };
    },
  }),
  defineRoute({
    name: 'ListRecoveryConfigTokens',
    summary: "List every card's tokens of a recovery configuration, without their secrets",
    method: 'GET',
    paths: paths('/:uuid/recovery-tokens'),
    credentials: ['public'],
    request: pageQuerySchema,
    replies: { 200: recoveryTokenSchema.array() },
    handle: async ({ services, uuid, input }) =>
      pageReply(await listConfigurationTokens(services.store.reader, uuid, input)),
  }),
];
