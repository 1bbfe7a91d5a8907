# Everybody together, whatever subgroups the study has.
by: null
where: null
