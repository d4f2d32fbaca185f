import { pageQuerySchema } from '../../../protocol/schemas/common.js';
import {
  addConfigurationSchema,
  configurationDetailSchema,
  configurationSchema,
} from '../../../protocol/schemas/configurations.js';
import { addConfiguration, getConfiguration, listConfigurations } from '../../domain/configurations.js';
import { defineRoute, pageReply } from '../route.js';

/** The specification's path, then the one that Triton's clients call. */
const paths = (rest = '') => [`/recovery_configs${rest}`, `/recovery-configurations${rest}`];

export const configurationRoutes = [
  defineRoute({
    name: 'AddRecoveryConfig',
    summary: 'Add a recovery configuration. The first is active at once',
    method: 'POST',
    paths: paths(),
    credentials: ['operator', 'trusted-network'],
    request: addConfigurationSchema,
    replies: { 201: configurationSchema, 202: configurationSchema },
    async handle({ change, input }) {
      const { isNew, configuration } = await change((tx) => addConfiguration(tx, input.template));
      const headers = { Location: `/recovery_configs/${configuration.uuid}` };
      return { status: isNew ? 201 : 202, headers, body: configuration };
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
    name: 'ShowRecoveryConfig',
    summary: 'Read a recovery configuration, with the nodes that use it',
    method: 'GET',
    paths: paths('/:uuid'),
    credentials: ['public'],
    replies: { 200: configurationDetailSchema },
    handle: async ({ services, uuid }) => ({ body: await getConfiguration(services.store.reader, uuid) }),
  }),
];
