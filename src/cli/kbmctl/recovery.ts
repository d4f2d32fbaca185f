import { armor, dearmor } from '../../ebox/armor.js';
import { parseTemplate, recoveryOnly } from '../../ebox/template.js';
import { configurationIds } from '../../protocol/identifiers.js';
import { print, printJson, printOutcome } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { fileArgument, jsonOption } from '../shared/run.js';
import { readTemplateFile } from '../shared/template-file.js';
import { warnIfTooLargeForZfs } from '../shared/template-size.js';
import {
  command,
  countArgument,
  notFound,
  REMOVE_ALIASES,
  skipQuestionOption,
  uuidArgument,
} from './command.js';
import { connect } from './connection.js';
import { follow } from './follow.js';
import { listOptions, printFields, printList } from './listing.js';
import { findEarlierOrder } from './orders.js';
import { lastRecord } from './repeats.js';

export const CONFIGURATION = {
  ...uuidArgument("The recovery configuration's UUID"),
  demandOption: true,
} as const;
export const EXAMPLE_UUID = 'f85b894e-d02c-5b1c-b2ea-0564ef55ee24';
export const concurrencyOption = countArgument('How many nodes change at a time (default 10)');
export const waitOption = {
  type: 'boolean',
  alias: 'w',
  describe: 'Follow the nodes, and fail unless all are done',
} as const;

const add = command({
  usage: 'add <file>',
  aliases: ['create'],
  describe: 'Add a template as a recovery configuration. The first one is active at once',
  example: 'recovery add holders.tpl',
  options: (parser) =>
    fileArgument(parser, 'file', 'A template from kbmadm or pivy-box; - for standard input').options({
      stage: { type: 'boolean', describe: 'Start staging it on every node' },
      force: { type: 'boolean', alias: 'f', describe: 'Add it although the last one has not been staged' },
      concurrency: concurrencyOption,
      wait: { ...waitOption, implies: 'stage' },
      json: jsonOption,
    }),
  async run(argv) {
    const { bytes } = await readTemplateFile(argv.file);
    await warnIfTooLargeForZfs(armor(bytes));
    const client = await connect(argv, 'operator');
    const { stage, force, concurrency } = argv;
    const known = (await client.listConfigurations()).find(
      ({ uuid }) => uuid === configurationIds(bytes).uuid,
    );
    const earlier =
      known && (stage ? await findEarlierOrder(client, known, { action: 'stage', force, concurrency }) : {});
    const {
      configuration,
      created,
      transitionId: id,
    } = known && earlier
      ? { configuration: known, created: false, transitionId: earlier.id }
      : await client.addConfiguration({ template: armor(bytes), stage, force, concurrency });
    if (argv.json) printJson({ ...configuration, changed: !earlier }, 0);
    else print(`Recovery configuration ${created ? 'created' : 'already exists'} (${configuration.uuid}).`);
    if (argv.wait && id !== undefined) await follow(client, configuration.uuid, { id }, { json: argv.json });
  },
});

const list = command({
  usage: 'list',
  aliases: ['ls'],
  describe: 'List the recovery configurations, and how many cards use each',
  example: 'recovery list -l',
  options: (parser) => listOptions(parser),
  async run(argv) {
    const client = await connect(argv, 'anyone');
    const { collect } = await import('../../client/client.js');
    async function* rows() {
      for (const configuration of await client.listConfigurations()) {
        const tokens = argv.json
          ? await collect(client.listConfigurationTokens(configuration.uuid))
          : undefined;
        yield { ...configuration, tokens };
      }
    }
    await printList(
      rows(),
      {
        columns: ['uuid', 'staged_tokens', 'activated_tokens', 'state'],
        long: ['created', 'staged', 'activated', 'expired'],
        others: ['hash'],
        sort: 'created',
      },
      argv,
    );
  },
});

function describeHolders(template: Buffer): string[] {
  return recoveryOnly(parseTemplate(template)).configs.map(({ required, parts }) => {
    const names = parts.map(({ name, guid }) => name ?? guid);
    return `${required} of ${parts.length}: ${names.join(', ')}`;
  });
}

const show = command({
  usage: 'show <uuid>',
  aliases: ['get'],
  describe: 'Show a recovery configuration, its holders and the nodes that use it',
  example: `recovery show ${EXAMPLE_UUID}`,
  options: (parser) => parser.positional('uuid', CONFIGURATION).option('json', jsonOption),
  async run(argv) {
    const client = await connect(argv, 'anyone');
    const found =
      (await client.getConfiguration(argv.uuid)) ?? notFound('recovery configuration', 'recovery list');
    if (argv.json) {
      printJson(found, 0);
      return;
    }
    const { uuid, template: text, created, nodes, ...rest } = found;
    const template = dearmor(text);
    printFields({
      uuid,
      template: template.toString('base64'),
      created,
      ...rest,
      holders: describeHolders(template),
      nodes,
    });
  },
});

const expire = command({
  usage: 'expire [uuid]',
  describe: 'Expire a recovery configuration, or all those that no card uses any more',
  example: 'recovery expire --yes',
  options: (parser) =>
    parser
      .positional('uuid', uuidArgument('Only this recovery configuration'))
      .options({ yes: skipQuestionOption, json: jsonOption }),
  async run(argv) {
    const client = await connect(argv, 'operator');
    const { uuid, json } = argv;
    if (uuid && (await client.getConfiguration(uuid))?.state === 'expired') {
      printOutcome(json, false, `recovery configuration ${uuid} has expired already.`, {
        expired: [],
      });
      return;
    }
    await confirm(
      uuid ? `Expire recovery configuration ${uuid}?` : 'Expire every unused recovery configuration?',
      argv.yes,
    );
    if (uuid) {
      await client.changeConfiguration(uuid, { action: 'expire' });
      printOutcome(json, true, 'done', { expired: [uuid] });
      return;
    }
    const expired = (await client.expireUnusedConfigurations()).map((each) => each.uuid);
    if (json) {
      printJson({ expired, changed: expired.length > 0 }, 0);
      return;
    }
    if (expired.length === 0) print('There are no unused recovery configurations');
    for (const each of expired) print(each);
  },
});

const remove = command({
  usage: 'remove <uuid>',
  aliases: REMOVE_ALIASES,
  describe: 'Remove a recovery configuration that no node uses',
  example: `recovery remove ${EXAMPLE_UUID}`,
  options: (parser) =>
    parser.positional('uuid', CONFIGURATION).options({ yes: skipQuestionOption, json: jsonOption }),
  async run(argv) {
    const client = await connect(argv, 'operator');
    const { uuid, json } = argv;
    if (!(await client.getConfiguration(uuid)) && (await lastRecord(client, 'configuration.remove', uuid))) {
      printOutcome(json, false, `recovery configuration ${uuid} was removed already.`, { uuid });
      return;
    }
    await confirm(`Remove recovery configuration ${uuid}?`, argv.yes);
    await client.deleteConfiguration(uuid);
    printOutcome(json, true, 'Recovery Configuration successfully removed.', { uuid });
  },
});

export const recoveryCommands = [add, list, show, expire, remove];
