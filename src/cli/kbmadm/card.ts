import type { Argv } from 'yargs';
import { listCards, resetCard } from '../../agent/card/inventory.js';
import { setUpHolderCard } from '../../agent/recovery/holder.js';
import { secretsEqual } from '../../common/bytes.js';
import { KbmError } from '../../common/errors.js';
import { settingsFrom } from '../shared/node.js';
import { printJson, printTable, tell } from '../shared/output.js';
import { askSecret, confirm } from '../shared/prompt.js';
import { jsonOption, yesOption } from '../shared/run.js';
import { type GlobalFlags, holderContext, refuseInInitramfs } from './context.js';
import { cardJson } from './status.js';

async function choosePin(): Promise<string> {
  const pin = await askSecret('a new PIN of 6 to 8 characters', 'KBM_PIN');
  if (secretsEqual(pin, await askSecret('the PIN again', 'KBM_PIN'))) return pin;
  throw new KbmError('PinRefused', 'the two PINs differ; nothing was done');
}

async function list(flags: GlobalFlags & { json: boolean | undefined }): Promise<void> {
  const cards = await listCards(await holderContext(flags));
  if (flags.json) {
    printJson(cards.map(({ reader, value }) => ({ reader: reader.name, ...cardJson(value) })));
    return;
  }
  if (cards.length === 0) {
    tell('No PIV card was found');
    return;
  }
  const rows = cards.map(({ reader, value: { serial, firmware, guid, pinTriesLeft, state, note } }) =>
    [serial, firmware, guid, pinTriesLeft, reader.name, note ? `${state} (${note})` : state].map((cell) =>
      String(cell ?? '-'),
    ),
  );
  printTable([['SERIAL', 'FIRMWARE', 'GUID', 'TRIES', 'READER', 'STATE'], ...rows]);
}

export function cardCommands(parser: Argv<GlobalFlags>): void {
  parser.command('card', 'List, erase and set up cards', (group) =>
    group
      .command(
        ['list', 'ls'],
        'List the cards that are present',
        (command) => command.option('json', jsonOption).example('$0 card list', ''),
        (flags) => list(flags),
      )
      .command(
        'reset',
        "Erase a card's PIV keys and put back the factory secrets",
        (command) =>
          command.options({ yes: yesOption, json: jsonOption }).example('$0 card reset --card 15732500', ''),
        async (flags) => {
          refuseInInitramfs(await settingsFrom(flags));
          const changed = await resetCard(await holderContext(flags), (question) =>
            confirm(question, flags.yes),
          );
          if (flags.json) printJson({ changed });
        },
      )
      .command(
        'setup-holder',
        "Make a factory card a key holder's, under a PIN that is typed or in KBM_PIN",
        (command) =>
          command
            .option('name', {
              type: 'string',
              requiresArg: true,
              describe: "The holder's name, for the template",
            })
            .option('json', {
              ...jsonOption,
              describe: "Print JSON, which 'template create' reads. This is the default",
            })
            .example('$0 card setup-holder --name holder-1 > holder-1.json', 'The file holds no secret'),
        async (flags) => {
          refuseInInitramfs(await settingsFrom(flags));
          printJson({ ...(await setUpHolderCard(await holderContext(flags), choosePin)), name: flags.name });
        },
      )
      .example('$0 card list', '')
      .demandCommand(1, 'name a card command'),
  );
}
