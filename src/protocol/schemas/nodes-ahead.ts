import { z } from 'zod';

export const nodeAheadSchema = z.object({
  cn_uuid: z.string(),
  pivtoken: z.string(),
  state: z
    .enum(['ahead', 'unconfirmed'])
    .describe('Unconfirmed: the node has not said what it holds since the database was restored.'),
  since: z.string(),
  active: z.array(z.string()).describe('The configurations that the node says are active on its volumes.'),
  staged: z.array(z.string()).describe('Those that it says are staged.'),
});
export type NodeAhead = z.output<typeof nodeAheadSchema>;
