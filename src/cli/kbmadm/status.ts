import type { Argv } from 'yargs';
import type { CardFacts } from '../../agent/card/inventory.js';
import { type EboxStatus, nodeStatus, type NodeStatus, type VolumeStatus } from '../../agent/status.js';
import { plural } from '../../common/text.js';
import { printJson, printTable } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { type GlobalFlags, openNode } from './context.js';

export function cardJson({ serial, firmware, guid, pinTriesLeft, state, note }: CardFacts) {
  return {
    serial: serial ?? null,
    firmware: firmware ?? null,
    guid: guid ?? null,
    pinTriesLeft: pinTriesLeft ?? null,
    state,
    note: note ?? null,
  };
}

export function describeHolders({ configuration, holders }: EboxStatus): string {
  const sets = holders.map(({ required, names }) => `${required} of ${names.join(', ')}`);
  return configuration ? `${configuration} (${sets.join('; or ')})` : 'no holders';
}

function describeTries(tries: number | undefined): string {
  if (tries === undefined) return 'left verified by another program';
  return tries === 0 ? 'blocked' : `${plural(tries, 'try', 'tries')} left`;
}

function volumeRows({ volume, open, active, staged, error }: VolumeStatus): string[][] {
  if (error) return [['Volume', `${volume}: ${error}`]];
  return [
    ['Volume', `${volume}, ${open ? 'open' : 'closed'}`],
    ['  active', active ? describeHolders(active) : 'none'],
    ['  staged', staged ? describeHolders(staged) : 'none'],
  ];
}

const WHY_HELD = {
  ahead:
    "the node is ahead of the server, as after a restore, and keeps its holders. See 'kbmctl recovery ahead'",
  unconfirmed: "the server was restored, and has not heard what the node holds. Run 'kbmadm sync'",
};

function statusRows({ node, card, cardError, server, ahead, volumes }: NodeStatus): string[][] {
  const cardRows = card
    ? [
        [
          'Card',
          `${card.guid ?? 'no GUID'}, serial ${card.serial ?? 'hidden'}, firmware ${card.firmware ?? 'unknown'}`,
        ],
        ['  state', [card.state, card.note].filter(Boolean).join(', ')],
        ['  PIN', describeTries(card.pinTriesLeft)],
      ]
    : [['Card', cardError ?? '']];
  return [
    ['Node', node ?? 'unknown'],
    ['Server', server],
    ...(ahead ? [['  holders', WHY_HELD[ahead]]] : []),
    ...cardRows,
    ...(volumes.length > 0 ? volumes.flatMap(volumeRows) : [['Volume', 'none']]),
  ];
}

export function statusCommand(parser: Argv<GlobalFlags>): void {
  parser.command(
    'status [volumes..]',
    'Show the card, its PIN tries, the volumes and their holders',
    (command) =>
      command
        .positional('volumes', { type: 'string', array: true, describe: "Without any, all of the node's" })
        .option('json', jsonOption)
        .example('$0 status', ''),
    async (flags) => {
      const node = await openNode(flags);
      const status = await nodeStatus(node.context, await node.volumes(flags.volumes));
      if (flags.json) printJson({ ...status, card: status.card && cardJson(status.card) });
      else printTable(statusRows(status));
    },
  );
}
