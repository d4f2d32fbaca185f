import type { Argv } from 'yargs';
import { move } from '../../agent/enrolment/registration.js';
import { whyHeld } from '../../agent/rotation/converge.js';
import { sync } from '../../agent/rotation/sync.js';
import { printJson, tell } from '../shared/output.js';
import { jsonOption } from '../shared/run.js';
import { allVolumes, type GlobalFlags, openNode } from './context.js';
import { failuresJson, reportFailures } from './failures.js';

export function lifecycleCommands(parser: Argv<GlobalFlags>): void {
  parser.command(
    'sync [volumes..]',
    'Bring the volumes to the holders that the server wants, as kbmd does',
    (command) => command.positional('volumes', allVolumes).option('json', jsonOption).example('$0 sync', ''),
    async (flags) => {
      const node = await openNode(flags);
      const { changed, failures, target } = await sync(node.context, await node.volumes(flags.volumes));
      for (const { name } of changed) tell(`Resealed ${name}`);
      reportFailures(failures);
      if (flags.json) {
        const resealed = changed.map(({ name }) => name);
        printJson({ changed: resealed.length > 0, resealed, failures: failuresJson(failures) });
      }
      if (target.hold) throw whyHeld(target.hold);
      if (changed.length === 0 && failures.length === 0) tell('The node is up to date');
    },
  );

  parser.command(
    'move',
    'Tell the server that the card is now in this chassis',
    (command) =>
      command
        .option('json', jsonOption)
        .example('$0 move', 'After moving the card and the disks to another machine'),
    async (flags) => {
      const node = await openNode(flags);
      const { guid, from, to } = await move(node.context, await node.volumes());
      tell(
        from === to
          ? `Card ${guid} is in node ${to} already`
          : `Moved card ${guid} from node ${from} to ${to}`,
      );
      if (flags.json) printJson({ guid, from, to, changed: from !== to });
    },
  );
}
