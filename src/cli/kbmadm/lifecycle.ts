import type { Argv } from 'yargs';
import { decommission, move } from '../../agent/enrolment/registration.js';
import { whyHeld } from '../../agent/rotation/converge.js';
import { sync } from '../../agent/rotation/sync.js';
import { tell } from '../shared/output.js';
import { confirm } from '../shared/prompt.js';
import { yesOption } from '../shared/run.js';
import { type GlobalFlags, openNode } from './context.js';
import { reportFailures } from './failures.js';

const allVolumes = {
  type: 'string',
  array: true,
  describe: "All of the node's volumes, if the settings do not find them",
} as const;

export function lifecycleCommands(parser: Argv<GlobalFlags>): void {
  parser.command(
    'sync [volumes..]',
    'Bring the volumes to the holders that the server wants, as kbmd does',
    (command) => command.positional('volumes', allVolumes).example('$0 sync', ''),
    async (flags) => {
      const node = await openNode(flags);
      const { changed, failures, target } = await sync(node.context, await node.volumes(flags.volumes));
      for (const { name } of changed) tell(`Resealed ${name}`);
      reportFailures(failures);
      if (target.hold) throw whyHeld(target.hold);
      if (changed.length === 0 && failures.length === 0) tell('The node is up to date');
    },
  );

  parser.command(
    'move',
    'Tell the server that the card is now in this chassis',
    (command) => command.example('$0 move', 'After moving the card and the disks to another machine'),
    async (flags) => {
      const node = await openNode(flags);
      const { guid, from, to } = await move(node.context, await node.volumes());
      tell(
        from === to
          ? `Card ${guid} is in node ${to} already`
          : `Moved card ${guid} from node ${from} to ${to}`,
      );
    },
  );

  parser.command(
    'decommission [volumes..]',
    "Destroy the volumes' keys and delete the card from the server",
    (command) =>
      command.positional('volumes', allVolumes).option('yes', yesOption).example('$0 decommission', ''),
    async (flags) => {
      const node = await openNode(flags);
      const volumes = await node.volumes(flags.volumes);
      const guid = await decommission(node.context, volumes, (question) => confirm(question, flags.yes));
      tell(
        guid
          ? `Deleted card ${guid} from the server`
          : 'Nothing is left to do: the server knows no card that is here',
      );
      tell("To use the card again, erase it with 'kbmadm card reset'.");
    },
  );
}
